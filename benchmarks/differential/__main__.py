"""Whether the embedded engine agrees with compiled Stan on whole programs.

`cases` compares generated programs, and `corpora` published ones. `speed` times the gradients of
the latter beside an optimised build. `keep` rewrites the compiled values that the tests check.
These need CmdStan, and Clang builds several times faster than GCC does. `cliffs` needs neither.
"""

import argparse
import json
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import stanvi
from benchmarks import harness
from benchmarks.differential import cliffs, comparison, compiled, corpora, kept
from benchmarks.differential.generator import generated
from stanvi.stan.inputs.values import read_values
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import Recipe

_CASES_IN_A_BUILD, _EXAMPLES_IN_A_BUILD = 100, 60
_LIMIT, _TIMING = 120, 0.05  # seconds


def built(codes: Sequence[str], folder: Path) -> Iterator[compiled.Entry | None]:
    for first in range(0, len(codes), _CASES_IN_A_BUILD):
        yield from compiled.build(codes[first : first + _CASES_IN_A_BUILD], folder / "builds")


def compared(code: str, data: dict, entry: compiled.Entry | None) -> harness.Record:
    try:
        truth = entry and comparison.compiled_values(entry, data)
    except ChildProcessError:
        truth = None
    if truth is None:
        return {"outcome": "not comparable", "reason": "compiled Stan can't build or run it"}
    return dict(zip(("outcome", "reason"), comparison.outcome(code, data, truth), strict=True))


def cases(options: argparse.Namespace) -> Iterator[tuple[str, harness.Record]]:
    seeds = range(options.first, options.first + options.count)
    every = list(map(generated, seeds))
    entries = built([case.code for case in every], options.results)
    for seed, case, entry in zip(seeds, every, entries, strict=True):
        yield str(seed), harness.isolated(partial(compared, *case, entry), _LIMIT)


def examples(options: argparse.Namespace, level: int) -> Iterator[tuple]:
    """Those that are valid Stan, each with its build."""
    valid = []
    for own in (
        *corpora.posteriordb(options.posteriordb),
        *corpora.example_models(options.examples),
    ):
        try:
            program = Program.from_file(own.file)
            compiled.translated(program.code)
        except (stanvi.StanVIError, subprocess.CalledProcessError):
            continue
        valid.append((own, program))
    for first in range(0, len(valid), _EXAMPLES_IN_A_BUILD):
        batch = valid[first : first + _EXAMPLES_IN_A_BUILD]
        if chosen := {own for own, _ in batch if any(part in own.name for part in options.only)}:
            codes = [program.code for _, program in batch]
            entries = compiled.build(codes, options.results / "builds", level)
            for (own, program), entry in zip(batch, entries, strict=True):
                yield from [(own, program, entry)] * (own in chosen)


def data_of(example: corpora.Example, program: Program) -> dict:
    return Recipe(program).with_data(read_values(example.data(), "the data")).data


def published(options: argparse.Namespace) -> Iterator[tuple[str, harness.Record]]:
    def work(example: corpora.Example, program: Program, entry: compiled.Entry) -> harness.Record:
        try:
            data = data_of(example, program)
        except stanvi.StanVIError as error:
            return {"outcome": "not comparable", "reason": str(error)}
        is_rejected = entry and not compiled.answers(entry, data, 1, comparison.points)
        if is_rejected and comparison.outcome(program.code, data, {})[0] == "agrees":
            return {"outcome": "not comparable", "reason": "both reject the data"}
        return compared(program.code, data, entry)

    for example, program, entry in examples(options, 0):
        yield example.name, harness.isolated(partial(work, example, program, entry), _LIMIT)


def speed(options: argparse.Namespace) -> Iterator[tuple[str, harness.Record]]:
    def work(example: corpora.Example, program: Program, entry: compiled.Entry) -> harness.Record:
        data = data_of(example, program)
        (theirs,) = compiled.answers(
            entry, data, 1, lambda size: comparison.points(size)[:1], _TIMING
        )
        if theirs.seconds is None:
            return {"outcome": "not comparable", "reason": "Stan rejects the point"}
        backend, loading = harness.timed(partial(comparison.embedded, program.code, data))
        point, count = comparison.points(backend.dimension)[:1], 0
        backend.log_density_gradient(point)
        began = time.process_time()
        while time.process_time() - began < _TIMING:
            backend.log_density_gradient(point.repeat(count + 1, axis=0))
            count += count + 1
        ours = (time.process_time() - began) / count
        return {
            "outcome": "timed",
            "ratio": ours / theirs.seconds[0],
            "gradient": ours,
            "load": loading,
        }

    for example, program, entry in examples(options, 3):
        yield example.name, harness.isolated(partial(work, example, program, entry), _LIMIT)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("part", choices=["cases", "corpora", "speed", "cliffs", "keep"])
    parser.add_argument("--first", type=int, default=300_000, help="the first seed")
    parser.add_argument("--count", type=int, default=2100)
    parser.add_argument("--posteriordb", type=Path, default=Path("../posteriordb"))
    parser.add_argument("--examples", type=Path, default=Path("../example-models"))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the programs' names")
    options = parser.parse_args()
    if options.part == "keep":
        return kept.rewrite(options.results / "builds")
    stanvi.Model(code="model {}")  # so that each fork has the compiler loaded
    if options.part == "cliffs":
        return print(cliffs.table())
    records = {}
    for name, record in {"cases": cases, "corpora": published, "speed": speed}[options.part](
        options
    ):
        records[name] = record
        if record.get("outcome") not in ("agrees", "timed"):
            print(name, *(str(value)[:200] for value in record.values()), sep=": ", flush=True)
    (options.results / f"differential-{options.part}.json").write_text(json.dumps(records))
    counts = Counter(record.get("outcome", "failed") for record in records.values())
    print(harness.markdown(["outcome", "programs"], counts.most_common()))
    if timed := sorted((r["ratio"], name) for name, r in records.items() if "ratio" in r):
        print(
            f"\nThe median gradient takes {timed[len(timed) // 2][0]:.2f} of compiled Stan's time."
        )
        rows = ([name, ratio, records[name]["load"]] for ratio, name in timed[:-16:-1])
        print(harness.markdown(["program", "times compiled Stan's", "seconds to load"], rows))
    return None


if __name__ == "__main__":
    main()
