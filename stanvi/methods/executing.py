"""Independent jobs, on the user's executor or on a process for each core."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

from stanvi.errors import StanVIError
from stanvi.stan.threads import usable_cores
from stanvi.support.runtime import exit_after

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class Interrupted(StanVIError):
    """Stands for the result of a job that Ctrl-C left undone."""

    def __init__(self, message: str = "it was interrupted") -> None:
        super().__init__(message)


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise StanVIError(f"executor must have a submit method; {type(executor).__name__} has none")


def run_all(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job | BaseException],
    executor: Any,
    tick: Callable[[], object] = lambda: None,
) -> list[_Result | BaseException]:
    """In order, with its exception in place of a job that fails. `tick` is called for each."""
    if executor is None:
        return _run_locally(work, jobs, tick)
    futures: list[Any] = []
    for job in jobs:
        try:
            futures.append(job if isinstance(job, BaseException) else executor.submit(work, job))
        except Exception as error:  # such as a pool that an earlier job broke
            futures.append(error)
    results: list[_Result | BaseException] = []
    try:
        for future in futures:
            try:
                results.append(future if isinstance(future, BaseException) else future.result())
            except Exception as error:
                results.append(error)
            tick()
    except KeyboardInterrupt:
        for future in futures[len(results) :]:
            if isinstance(future, BaseException):
                results.append(future)
            elif future.done() and not future.cancelled() and future.exception() is None:
                results.append(future.result())
            else:
                future.cancel()
                results.append(Interrupted())
    return results


def _run_locally(
    work: Callable[[_Job], _Result],
    jobs: Sequence[_Job | BaseException],
    tick: Callable[[], object] = lambda: None,
    alone: bool = False,
) -> list[_Result | BaseException]:
    """Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script."""
    from multiprocessing import Pipe

    import loky

    workers, (theirs, ours) = max(1, min(len(jobs), usable_cores())), Pipe(duplex=False)
    with theirs, ours:
        pool = loky.ProcessPoolExecutor(workers, initializer=exit_after, initargs=(theirs.recv,))
        try:
            results = run_all(work, jobs, pool, tick)
        finally:
            pool.shutdown(kill_workers=True)
    # A worker that dies takes every unfinished job with it. Alone, only the culprit fails again.
    return [
        _run_locally(work, [job], alone=True)[0]
        if isinstance(result, BrokenExecutor) and not alone
        else result
        for job, result in zip(jobs, results, strict=True)
    ]
