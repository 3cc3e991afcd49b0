"""Spreads a batch of evaluations over threads. Each row's result is the same on any of them."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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
_LINGER = 5e-3  # seconds


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadedTarget:
    def __init__(self, backend: Backend, threads: int | None) -> None:
        """Without a number, it uses every core where that pays. A Python function gets one, as
        only its author knows whether it bears more."""
        self._least_seconds = _DEAR_CALL if threads is None else _CHEAP_CALL
        threads = threads or (1 if isinstance(backend, FunctionCalls) else usable_cores())
        self.dimension = backend.dimension
        self.seconds_per_call = 0.0
        self._backend = backend
        self._threads = threads if backend.thread_safe else 1
        self._pool = ThreadPoolExecutor(self._threads - 1) if self._threads > 1 else None
        self._linger = _LINGER if self._threads <= usable_cores() else 0.0
        self._batches, self._busy = 0, False

    @property
    def are_worthwhile(self) -> bool:
        return (
            self._pool is not None
            and not self._busy
            and self.seconds_per_call >= self._least_seconds
        )

    def close(self) -> None:
        self._batches += 1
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
        count = min(self._threads, len(items))
        if self._pool is None or count < 2 or not self.are_worthwhile:
            return [function(item) for item in items]

        # Each thread takes the next item when it is free, so a slow core doesn't hold up the rest.
        queue, results = iter(list(enumerate(items))), dict[int, _Result]()

        def work() -> None:
            with np.errstate(all="ignore"):
                for place, item in queue:
                    results[place] = function(item)

        self._busy = True  # so an item's own evaluations stay on its thread
        others = [self._pool.submit(work) for _ in range(1, count)]
        self._batches = batch = self._batches + 1
        for _ in others:
            self._pool.submit(self._stay_awake, lambda: self._batches != batch)
        try:
            work()
            others = [other for other in others if not other.cancel()]
            self._stay_awake(lambda: all(other.done() for other in others))
            for other in others:
                other.result()
        finally:
            self._busy = False
        return [results[place] for place in range(len(items))]

    def _stay_awake(self, until: Callable[[], bool]) -> None:
        """A core that goes idle between batches can take milliseconds to come back, above all in
        a virtual machine. So a thread first waits by working, on something that needs no lock."""
        deadline, scratch = time.perf_counter() + self._linger, np.empty(10_000)
        while not until() and time.perf_counter() < deadline:
            np.cos(1.0, out=scratch)

    def _split(self, function: Callable[[Array], _Result], points: Array) -> list[_Result]:
        worth = int(len(points) * self.seconds_per_call / _WORTH_A_THREAD)
        count = min(_PIECES_A_THREAD * self._threads, len(points), worth)
        count = count if self.are_worthwhile else 1
        started = time.perf_counter()
        parts = (
            self.map(function, np.array_split(points, count)) if count > 1 else [function(points)]
        )
        if len(points):
            seconds = (time.perf_counter() - started) * min(len(parts), self._threads) / len(points)
            weight = 0.3 if self.seconds_per_call else 1
            self.seconds_per_call += weight * (seconds - self.seconds_per_call)
        return parts
