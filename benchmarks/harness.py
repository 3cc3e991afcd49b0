"""What the benchmarks share: a process for each measurement, resumable records, and tables."""

import argparse
import json
import multiprocessing
import platform
import resource
import time
import warnings
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")
Record = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--results", type=Path, default=Path("benchmark-results"),
        help="where records and NUTS references are kept; a run resumes from what is there",
    )  # fmt: skip
    return result


def import_everything() -> None:
    """Once, and not in each timed fork."""
    for name in ("stanvi.sampling", "stanvi.optimize.structure.layering", "scipy.interpolate"):
        import_module(name)


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """With its CPU time."""
    started = time.process_time()
    return work(), time.process_time() - started


def timed_children(work: Callable[[], object]) -> float:
    """The CPU time of the processes that it runs."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    work()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def isolated(work: Callable[[], Record], limit: float) -> Record:
    """Runs `work` in a fork, so that a crash or a hang costs one record."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child() -> None:
        warnings.simplefilter("ignore")
        try:
            sender.send(work())
        except Exception as error:
            sender.send({"failure": f"{type(error).__name__}: {error}"[:200]})

    process = context.Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else {"failure": f"over {limit:g} s"}
    except EOFError:
        return {"failure": "the process died"}
    finally:
        process.kill()
        process.join()


class Journal:
    """Records by key, in a file with one to a line."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._records = dict(json.loads(line) for line in lines if line.endswith("}]"))

    def get(self, key: str, work: Callable[[], Record], limit: float = 3600) -> Record:
        if key not in self._records:
            self._records[key] = record = isolated(work, limit)
            with self._path.open("a") as stream:
                stream.write("\n" + json.dumps([key, record]))
            brief = {k: cell(v) for k, v in record.items() if not isinstance(v, list | dict)}
            print(key, *(f"{k}={v}" for k, v in brief.items()), flush=True)
        return self._records[key]


def middle(records: list[Record], key: str) -> float:
    values = [record[key] for record in records if key in record]
    return float(np.median(values)) if values else np.nan


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def markdown(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "stanli"))
    processor = names[0] if names else platform.processor()
    cores = multiprocessing.cpu_count()
    return f"{processor}, {cores} cores; Python {platform.python_version()}, {packages}"


def evaluations(result) -> int:
    """Of the model, with a gradient or without."""
    return result.diagnostics.gradient_evaluations + result.diagnostics.density_evaluations
