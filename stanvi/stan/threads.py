"""Spreads a batch of evaluations over threads. Each row's result is the same on any of them."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from stanvi._typing import Array
from stanvi.stan.backend import Backend
from stanvi.stan.function import FunctionCalls

_Result = TypeVar("_Result")
_WORTH_A_THREAD = 150e-6  # seconds of work; handing it over costs a good part of that
_PIECES_A_THREAD = 16
_CHEAP_CALL = 20e-6  # threads would spend their time queueing for Python's lock
_DEAR_CALL = 150e-6  # from here on they gain enough to be used unasked


def usable_cores() -> int:
    """Within the process's affinity and its container's CPU quota."""
    import loky  # slow to import

    return int(loky.cpu_count())


class ThreadedTarget:
    def __init__(self, backend: Backend, threads: int | None) -> None:
        """Without a number, it uses every core where that pays. A Python function gets one, as
        only its author knows whether it bears more."""
        self._least_seconds = _DEAR_CALL if threads is None else _CHEAP_CALL
        self.dimension = backend.dimension
        self.seconds_per_call = 0.0
        self._backend = backend
        is_alone = not backend.thread_safe or (not threads and isinstance(backend, FunctionCalls))
        self._asked = 1 if is_alone else threads
        self._pool: ThreadPoolExecutor | None = None
        self._busy = False

    @cached_property
    def _threads(self) -> int:
        """The cores are counted only once there is work to share."""
        return self._asked or usable_cores()

    @property
    def are_worthwhile(self) -> bool:
        return self.seconds_per_call >= self._least_seconds and not self._busy and self._threads > 1

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def log_density(self, points: Array) -> Array:
        parts = self._split(self._backend.log_density, points)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        parts = self._split(self._backend.log_density_gradient, points)
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    def map(self, function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
        """In order. The calling thread takes a share itself."""
        if len(items) < 2 or not self.are_worthwhile:
            return [function(item) for item in items]
        count = min(self._threads, len(items))
        self._pool = self._pool or ThreadPoolExecutor(self._threads - 1)

        # Each thread takes the next item when it is free, so a slow core doesn't hold up the rest.
        queue, results = iter(list(enumerate(items))), dict[int, _Result]()

        def work() -> None:
            with np.errstate(all="ignore"):
                for place, item in queue:
                    results[place] = function(item)

        self._busy = True  # so an item's own evaluations stay on its thread
        others = [self._pool.submit(work) for _ in range(1, count)]
        try:
            work()
            others = [other for other in others if not other.cancel()]
            for other in others:
                other.result()
        finally:
            self._busy = False
        return [results[place] for place in range(len(items))]

    def _split(self, function: Callable[[Array], _Result], points: Array) -> list[_Result]:
        worth = int(len(points) * self.seconds_per_call / _WORTH_A_THREAD)
        threads = self._threads if self.are_worthwhile else 1
        count = min(_PIECES_A_THREAD * threads, len(points), worth) if threads > 1 else 1
        started = time.perf_counter()
        parts = (
            self.map(function, np.array_split(points, count)) if count > 1 else [function(points)]
        )
        if len(points):
            seconds = (time.perf_counter() - started) * min(len(parts), threads) / len(points)
            weight = 0.3 if self.seconds_per_call else 1
            self.seconds_per_call += weight * (seconds - self.seconds_per_call)
        return parts
