"""The record of one run of `sample`, and files of such records."""

import json
from collections.abc import Iterable
from pathlib import Path

import stanvi
from benchmarks import harness
from benchmarks.harness import Record
from benchmarks.problems import Problem
from benchmarks.references import making

Records = dict[tuple[str, int], Record]  # by the problem's key and the seed
_DECIMALS = 3  # more would only lengthen the baseline


def measure(problem: Problem, seed: int) -> Record:
    """Returns the verdict, cost and errors of `sample` with its default options on one thread."""
    reference, model = making.available(problem), problem.model()
    result, seconds = harness.timed(lambda: stanvi.sample(model, seed=seed, threads=1))
    record = {
        "verdict": result.diagnostics.verdict,
        "method": result.method,
        "evaluations": harness.evaluations(result),
        "seconds": seconds,
        "reference": "missing",
    }
    if reference:
        table = result._record.table
        record["reference"] = "sound" if reference.soundness.is_sound else "unsound"
        record |= reference.errors(model, table.labels, table.values)
    return {k: round(v, _DECIMALS) if isinstance(v, float) else v for k, v in record.items()}


def read(file: Path) -> Records:
    """Returns the records of a file that has one to a line."""
    return indexed(map(json.loads, file.read_text("utf-8").splitlines()))


def indexed(records: Iterable[Record]) -> Records:
    """Returns records by their problem and seed."""
    return {(record["problem"], record["seed"]): record for record in records}


def write(file: Path, records: Records) -> None:
    """Writes records one to a line, in an order that keeps the differences between files small."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("".join(f"{json.dumps(records[key])}\n" for key in sorted(records)), "utf-8")
