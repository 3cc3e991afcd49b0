"""Whether the embedded engine agrees with compiled Stan on whole programs.

`cases` compares generated programs, and `corpora` published ones. `speed` times the gradients of
the latter beside an optimised build. `keep` rewrites the compiled values that the tests check.
`compile` only stores compiled Stan's answers for `cases`, which then needs no compiler. These need
CmdStan, and Clang builds many times faster than GCC does. The rest need neither: `coverage` says
how much of the grammar the generated programs use, `show` prints them, and `cliffs` times pairs of
programs that should cost the same.
"""

import argparse
import json
import re
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path

import stanvi
from benchmarks import harness
from benchmarks.differential import cliffs, comparison, compiled, corpora, coverage, kept
from benchmarks.differential.generator import Case, generated
from stanvi.stan.inputs.values import read_values
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import Recipe

_CASES_IN_A_BUILD = 50  # one that can't be compiled has the others compiled again
_EXAMPLES_IN_A_BUILD = 60
_VOID = "agrees, but has no point at which all is finite"
_LIMIT, _TIMING = 120, 0.05  # seconds


def truth_of(entry: compiled.Entry | None, data: dict) -> comparison.Values | None:
    """The function returns compiled Stan's values, or None if it can't build or run the program."""
    try:
        return entry and comparison.compiled_values(entry, data)
    except ChildProcessError:
        return None


def compared(case: Case, truth: comparison.Values | None) -> harness.Record:
    if truth is None:
        return {"outcome": "not comparable", "reason": "compiled Stan can't build or run it"}
    outcome, reason = comparison.outcome(truth=truth, **case._asdict())
    if outcome == "agrees" and not comparison.is_informative(truth):
        outcome = _VOID
    return {"outcome": outcome, "reason": reason}


def chosen_cases(options: argparse.Namespace) -> dict[int, Case]:
    seeds = options.seeds or range(options.first, options.first + options.count)
    return {seed: generated(seed) for seed in seeds}


def truths(every: dict[int, Case], options: argparse.Namespace) -> dict[int, dict | None]:
    """The function returns compiled Stan's values for each case, and compiles those not stored."""
    (folder := options.results / "answers").mkdir(parents=True, exist_ok=True)
    files = {
        seed: folder / f"{compiled.digest(case.code, case.data, options.plain)}.json"
        for seed, case in every.items()
    }
    waiting = [seed for seed, file in files.items() if not file.exists()]
    for first in range(0, len(waiting), _CASES_IN_A_BUILD):
        seeds = waiting[first : first + _CASES_IN_A_BUILD]
        is_eager = not options.plain and compiled.can_be_eager()
        codes = [every[seed].code for seed in seeds]
        entries = compiled.build(codes, options.results / "builds", is_eager=is_eager)
        for seed, entry in zip(seeds, entries, strict=True):
            files[seed].write_text(json.dumps(truth_of(entry, every[seed].data)))
    return {seed: json.loads(file.read_text()) for seed, file in files.items()}


def cases(options: argparse.Namespace) -> Iterator[tuple[str, harness.Record]]:
    every = chosen_cases(options)
    for seed, truth in truths(every, options).items():
        yield str(seed), harness.isolated(partial(compared, every[seed], truth), _LIMIT)


def covering_records(cases: dict[int, Case], truths: dict[int, dict | None]) -> dict[str, dict]:
    """The function returns few records that cover what Stan's informative answers do."""
    usable = {
        seed: cases[seed]
        for seed, truth in truths.items()
        if truth and comparison.is_informative(truth)
    }
    return {
        f"{kept.OF_THE_GRAMMAR}{seed}": cases[seed]._asdict() | {"truth": truths[seed]}
        for seed in coverage.covering(usable)
    }


def report_coverage(options: argparse.Namespace) -> None:
    """The function prints what the cases cover, and what those that agreed in the last run do."""
    every, file = chosen_cases(options), options.results / "differential-cases.json"
    records = json.loads(file.read_text()) if file.exists() else {}
    agreed = [s for s in every if records.get(str(s), {}).get("outcome") == "agrees"]
    found = coverage.Coverage(every[seed] for seed in agreed)
    coverages = {f"{len(agreed):,} that agreed": deepcopy(found)} if agreed else {}
    found.add(*(every[seed] for seed in every.keys() - set(agreed)))
    coverages[f"all {len(every):,}"] = found
    print(coverage.table(coverages))
    for name, each in coverages.items():
        for missing in (*each.missing_productions(), *each.missing_cells()):
            print(f"Not in {name}: {missing}")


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
        return compared(Case(program.code, data), truth_of(entry, data))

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


def cause_of(refusal: str) -> str:
    """The function returns a refusal's reason, without the names and lines of its program."""
    reason = refusal.partition(": ")[2].partition(". Th")[0]
    return re.sub(r"^at .*?, line \d+, |,? ?\b[a-z]+\d[\w.]*", "", reason)[:100].strip()


def main() -> None:
    parser = harness.parser(__doc__)
    parts = "cases", "compile", "coverage", "show", "corpora", "speed", "cliffs", "keep"
    parser.add_argument("part", choices=parts)
    parser.add_argument("--first", type=int, default=300_000, help="the first seed")
    parser.add_argument("--count", type=int, default=2100)
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument(
        "--plain",
        action="store_true",
        help="compile stanc's C++ as it is, without evaluating each of Eigen's expressions at once",
    )
    parser.add_argument(
        "--grammar", action="store_true", help="also keep few of the cases, which cover the grammar"
    )
    parser.add_argument("--posteriordb", type=Path, default=Path("../posteriordb"))
    parser.add_argument("--examples", type=Path, default=Path("../example-models"))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the programs' names")
    options = parser.parse_args()
    if options.part == "keep":
        every = chosen_cases(options) if options.grammar else {}
        covering = every and covering_records(every, truths(every, options))
        return kept.rewrite(options.results / "builds", covering)
    if options.part == "compile":
        return print(len(truths(chosen_cases(options), options)), "cases have their answers")
    if options.part == "coverage":
        return report_coverage(options)
    if options.part == "show":
        for case in chosen_cases(options).values():
            print(f"{case.outdated or case.code}\n// {json.dumps(case.data)}")
        return None
    stanvi.Model(code="model {}")  # so that each fork has the compiler loaded
    if options.part == "cliffs":
        return print(cliffs.table())
    records = {}
    for name, record in {"cases": cases, "corpora": published, "speed": speed}[options.part](
        options
    ):
        records[name] = record
        if record.get("outcome") not in ("agrees", _VOID, "timed"):
            print(name, *(str(value)[:200] for value in record.values()), sep=": ", flush=True)
    (options.results / f"differential-{options.part}.json").write_text(json.dumps(records))
    counts = Counter(record.get("outcome", "failed") for record in records.values())
    print(harness.markdown(["outcome", "programs"], counts.most_common()))
    refusals = (
        record["reason"] for record in records.values() if record.get("outcome") == "refused"
    )
    if causes := Counter(map(cause_of, refusals)):
        print(f"\n{harness.markdown(['refused, since', 'programs'], causes.most_common())}")
    if timed := sorted((r["ratio"], name) for name, r in records.items() if "ratio" in r):
        print(
            f"\nThe median gradient takes {timed[len(timed) // 2][0]:.2f} of compiled Stan's time."
        )
        rows = ([name, ratio, records[name]["load"]] for ratio, name in timed[:-16:-1])
        print(harness.markdown(["program", "times compiled Stan's", "seconds to load"], rows))
    return None


if __name__ == "__main__":
    main()
