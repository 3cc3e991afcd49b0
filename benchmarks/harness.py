"""What the benchmarks share: a process for each measurement, resumable records, and tables."""

import argparse
import json
import multiprocessing
import platform
import resource
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from importlib import import_module
from importlib.metadata import version
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)
Record = dict[str, Any]

# The worst error beyond which each verdict counts as wrong.
VERDICT_BOUNDS = {"good": 0.20, "approximate": 0.55}


class UnavailableError(Exception):
    """A suite can't run for lack of something outside the repository."""


def parser(
    description: str | None,
    results: str = "where records and new references are kept; a run resumes from what is there",
) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--results", type=Path, default=Path("benchmark-results"), help=results)
    return result


def import_everything() -> None:
    """Once, and not in each timed fork."""
    for name in ("stanvi.sampling", "stanvi.optimize.structure.layering", "scipy.interpolate"):
        import_module(name)


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Returns the work's result and its CPU time, with that of any processes that it runs."""
    started = time.process_time() + _childrens_seconds()
    return work(), time.process_time() + _childrens_seconds() - started


def timed_children(work: Callable[[], object]) -> float:
    """The CPU time of the processes that it runs."""
    before = _childrens_seconds()
    work()
    return _childrens_seconds() - before


def _childrens_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def isolated(work: Callable[[], Record], limit: float) -> Record:
    """Runs `work` in a fork, so that a crash or a hang costs one record."""
    return dict(each_isolated({None: work}, limit, workers=1))[None]


def each_isolated(
    works: Mapping[Key, Callable[[], Record]], limit: float, workers: int
) -> Iterator[tuple[Key, Record]]:
    """Yields each work's key and record as it ends, with up to `workers` forks at a time."""
    waiting, running = list(works), dict[Key, _Fork]()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                key = waiting.pop(0)
                running[key] = _Fork(works[key], limit)
            soonest = min(fork.deadline for fork in running.values())
            ready = wait([fork.receiver for fork in running.values()], soonest - time.monotonic())
            for key, fork in list(running.items()):
                if fork.receiver in ready or time.monotonic() >= fork.deadline:
                    yield key, running.pop(key).collect()
    finally:
        for fork in running.values():
            fork.end()


class _Fork:
    """A process that makes one record."""

    def __init__(self, work: Callable[[], Record], limit: float) -> None:
        context = multiprocessing.get_context("fork")
        self.receiver, sender = context.Pipe(duplex=False)
        self._limit, self.deadline = limit, time.monotonic() + limit
        self._process = context.Process(target=self._send, args=(work, sender))
        self._process.start()
        sender.close()

    def collect(self) -> Record:
        """Ends the process, and returns its record or one that says why it has none."""
        try:
            if not self.receiver.poll():
                return {"failure": f"over {self._limit:g} s"}
            return self.receiver.recv()
        except EOFError:
            return {"failure": "the process died"}
        finally:
            self.end()

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.receiver.close()

    @staticmethod
    def _send(work: Callable[[], Record], sender: Connection) -> None:
        warnings.simplefilter("ignore")
        try:
            sender.send(work())
        except Exception as error:
            sender.send({"failure": f"{type(error).__name__}: {error}"[:200]})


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
