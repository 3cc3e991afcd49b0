"""Whether a folder's programs load, how long they take to, and whether they agree with Stan.

The folder has a subfolder for each package, in which `name.stan` has its data in `name.json`.
This needs CmdStan, and Clang builds several times faster than GCC does. Compiled Stan's answers
are kept, so a second run builds nothing.
"""

import argparse
import contextlib
import gzip
import hashlib
import io
import json
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stanvi
from benchmarks import harness
from benchmarks.differential import comparison, compiled
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.inputs.values import read_values
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import Recipe

_LIMIT = 3600  # seconds for one program, which may include building it
_MOST_CHARACTERS = 60_000  # in the programs of one build, so that it needs no more than a few GB


def loading(file: Path) -> harness.Record:
    """The function returns the CPU time that the embedded engine takes to load or to refuse it."""

    def load() -> None:
        with contextlib.suppress(stanvi.StanVIError), contextlib.redirect_stdout(io.StringIO()):
            stanvi.Model(file, file.with_suffix(".json"), engine="embedded")

    return {"seconds": harness.timed(load)[1]}


class Case(NamedTuple):
    """A case is a program with its data, and the file that keeps compiled Stan's answers."""

    code: str
    data: dict[str, Any]
    answers: Path


def case_of(file: Path, results: Path) -> Case:
    """The function returns the case that a Stan file and the JSON file beside it make."""
    program = Program.from_file(file)
    data = Recipe(program).with_data(read_values(file.with_suffix(".json"), "the data")).data
    asked = program.code.encode() + encode(data) + comparison.points(1).tobytes()
    digest = hashlib.sha256(asked).hexdigest()[:24]
    return Case(program.code, data, results / "packages" / f"{digest}.json.gz")


def ask_compiled_stan(files: Sequence[Path], results: Path) -> harness.Record:
    """The function keeps the answers that are missing. Small programs share a build."""
    waiting = dict[str, list[Case]]()
    for file in files:
        with contextlib.suppress(stanvi.StanVIError):  # which `compared` reports
            if not (case := case_of(file, results)).answers.exists():
                waiting.setdefault(case.code, []).append(case)
    (results / "packages").mkdir(parents=True, exist_ok=True)
    codes = sorted(waiting, key=len)
    while codes:
        sizes = accumulate(map(len, codes))
        count = max(1, sum(size <= _MOST_CHARACTERS for size in sizes))
        batch, codes = codes[:count], codes[count:]
        for code, entry in zip(batch, compiled.build(batch, results / "builds"), strict=True):
            for case in waiting[code]:
                values = None
                with contextlib.suppress(ChildProcessError):
                    values = entry and comparison.compiled_values(entry, case.data)
                case.answers.write_bytes(gzip.compress(json.dumps(values).encode()))
    return {}


def compared(file: Path, results: Path) -> harness.Record:
    """The function returns how a program compares with compiled Stan, and the reason."""
    code, data, answers = case_of(file, results)
    truth = json.loads(gzip.decompress(answers.read_bytes()))
    if truth is None:
        outcome, reason = "not comparable", "compiled Stan can't build or run it"
    elif not any(row and np.isfinite(row).all() for row in truth.get("densities", ())):
        outcome, reason = "not comparable", f"Stan rejects {'every point' if truth else 'the data'}"
    else:
        outcome, reason = comparison.outcome(code, data, truth)
    return {"outcome": outcome, "reason": reason}


def measured(file: Path, options: argparse.Namespace) -> harness.Record:
    """The function returns a program's record. Each part runs in a fork that has loaded nothing."""
    record = harness.isolated(partial(loading, file), _LIMIT)
    if not options.time_only:
        record |= harness.isolated(partial(compared, file, options.results), _LIMIT)
    if "failure" in record:
        record |= {"outcome": "failed", "reason": record.pop("failure")}
    return record


def summary(records: dict[str, harness.Record]) -> str:
    """The function returns the counts of the outcomes, and the median and longest loading time."""
    counts = Counter(record["outcome"] for record in records.values() if "outcome" in record)
    packages = {name.partition("/")[0] for name in records}
    times = [record["seconds"] for record in records.values() if "seconds" in record]
    columns = {
        "packages": len(packages),
        "programs": len(records),
        **dict(counts.most_common()),
        "median seconds to load": harness.middle(list(records.values()), "seconds"),
        "longest": max(times, default=None),
    }
    return harness.markdown(columns, [columns.values()])


def main() -> None:
    parser = harness.parser(__doc__, "where builds and compiled Stan's answers are kept")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the programs' names")
    parser.add_argument("--time-only", action="store_true", help="which needs no CmdStan")
    options = parser.parse_args()
    files = {
        name: file
        for file in sorted(options.folder.rglob("*.stan"))
        for name in [file.relative_to(options.folder).with_suffix("").as_posix()]
        if file.with_suffix(".json").exists() and any(part in name for part in options.only)
    }
    if not files:
        parser.error(f"{options.folder} has no such program with a .json file beside it")
    if not options.time_only:
        asking = partial(ask_compiled_stan, list(files.values()), options.results)
        if failure := harness.isolated(asking, _LIMIT * len(files)).get("failure"):
            raise SystemExit(f"Compiled Stan could not be asked: {failure}")
    records = {}
    for name, file in files.items():
        records[name] = record = measured(file, options)
        print(name, *(harness.cell(value)[:300] for value in record.values()), flush=True)
    print(f"\n{summary(records)}\n\n{harness.machine()}")


if __name__ == "__main__":
    main()
