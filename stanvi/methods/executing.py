"""Independent jobs, on the user's executor or on a process for each core."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, ParamSpec, TypeVar

from stanvi.errors import StanVIError
from stanvi.results.records import FitRecord, PosteriorRecord
from stanvi.stan.threads import usable_cores
from stanvi.support.runtime import exit_after, is_interrupted, on_first_interrupt

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_Given = ParamSpec("_Given")
_Record = TypeVar("_Record", FitRecord, PosteriorRecord)
_TIMED_OUT = "it reached its timeout"
_LONGEST_WAIT = 0.2  # seconds, since on Windows Ctrl-C is not heard until a wait has ended


class Interrupted(StanVIError):
    """Stands for the result of a job that Ctrl-C or a timeout left undone."""

    def __init__(self, message: str = "it was interrupted") -> None:
        super().__init__(message)


def deadline_after(seconds: float | None) -> float:
    """The time by the calendar's clock, which other processes and machines share."""
    return math.inf if seconds is None else time.time() + seconds


def seconds_until(deadline: float) -> float | None:
    """What is left, as a timeout. It raises `Interrupted` if nothing is."""
    if (left := deadline - time.time()) <= 0:
        raise Interrupted(_TIMED_OUT)
    return left if left < math.inf else None


def stop_if_cut_short(ending: str | None) -> None:
    """Raises what ends a job, if a part of it had such an ending."""
    if ending == "interrupted":
        raise KeyboardInterrupt
    if ending == "timeout":
        raise Interrupted(_TIMED_OUT)


def seen_through(
    work: Callable[_Given, tuple[_Record, list[str]]], *given: _Given.args, **named: _Given.kwargs
) -> _Record:
    """Returns the record that a fit or its chains make, for a job that has no use for a part of
    one. It raises at Ctrl-C, however late that comes, and at a timeout."""
    with on_first_interrupt():
        record = work(*given, **named)[0]
        stop_if_cut_short("interrupted" if is_interrupted() else record.diagnostics.ending)
    return record


def as_interrupted(error: BaseException) -> Interrupted:
    """What stands for a job that was ended by Ctrl-C or by its timeout."""
    return error if isinstance(error, Interrupted) else Interrupted()


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise StanVIError(f"executor must have a submit method; {type(executor).__name__} has none")


def run_all(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job | BaseException],
    executor: Any,
    tick: Callable[[], object] = lambda: None,
    deadline: float = math.inf,
) -> list[_Result | BaseException]:
    """The jobs' results in order, with its exception in place of one that fails or is left undone.

    `tick` is called for each.
    """
    if executor is None:
        return _run_locally(work, jobs, tick, deadline)
    results, futures = _run_on(executor, work, jobs, tick, deadline)
    for future in futures:
        if not (isinstance(future, BaseException) or future.done()):
            future.cancel()
    return results


def _run_on(
    executor: Any,
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job | BaseException],
    tick: Callable[[], object],
    deadline: float,
) -> tuple[list[_Result | BaseException], list[Any]]:
    """Returns the results, and the futures, of which those left undone are still pending."""
    futures: list[Any] = []
    results: list[_Result | BaseException] = []
    try:
        for job in jobs:
            try:
                futures.append(
                    job if isinstance(job, BaseException) else executor.submit(work, job)
                )
            except Exception as error:  # such as a pool that an earlier job broke
                futures.append(error)
        for future in futures:
            results.append(_awaited(future, deadline))
            tick()
    except (KeyboardInterrupt, Interrupted) as error:
        undone = as_interrupted(error)
        results += [_salvaged(future, undone) for future in futures[len(results) :]]
        results += [undone] * (len(jobs) - len(results))
    return results, futures


def _awaited(future: Any, deadline: float) -> Any:
    """The function returns a job's result or its exception.

    It raises `Interrupted` at the deadline.
    """
    if isinstance(future, BaseException):
        return future
    left = seconds_until(deadline) or math.inf
    while left > 0:
        was_done = future.done()
        try:
            return future.result(min(left, _LONGEST_WAIT))
        except Exception as error:
            if was_done or not isinstance(error, TimeoutError):  # which a job may raise too
                return error
        left = min(left - _LONGEST_WAIT, deadline - time.time())
    raise Interrupted(_TIMED_OUT)


def _salvaged(future: Any, undone: Interrupted) -> Any:
    """A job's result if it has one already. Otherwise it is `undone`."""
    if isinstance(future, BaseException):
        return future
    if future.done() and not future.cancelled() and future.exception() is None:
        return future.result()
    return undone


def _run_locally(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job | BaseException],
    tick: Callable[[], object],
    deadline: float,
    alone: bool = False,
) -> list[_Result | BaseException]:
    """Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script."""
    from multiprocessing import Pipe

    import loky

    workers, (theirs, ours) = max(1, min(len(jobs), usable_cores())), Pipe(duplex=False)
    with theirs, ours:
        pool = loky.ProcessPoolExecutor(workers, initializer=exit_after, initargs=(theirs.recv,))
        try:
            # Nothing is cancelled, as loky fails to shut down if a job was.
            results = _run_on(pool, work, jobs, tick, deadline)[0]
        finally:
            pool.shutdown(kill_workers=True)
    # A worker that dies takes every unfinished job with it. Alone, only the culprit fails again.
    for place, job in enumerate(jobs):
        if isinstance(results[place], BrokenExecutor) and not alone:
            undone = [result for result in results if isinstance(result, Interrupted)]
            results[place] = (
                undone[0]
                if undone
                else _run_locally(work, [job], lambda: None, deadline, alone=True)[0]
            )
    return results
