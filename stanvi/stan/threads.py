"""Spreads a batch of evaluations over threads. Each row's result is the same on any of them."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from stanvi._typing import Array
from stanvi.stan.backend import Backend

_Result = TypeVar("_Result")
_WORTH_A_THREAD = 150e-6  # seconds of work; handing it over costs a good part of that
_PIECES_A_THREAD = 16
_CHEAP_CALL = 20e-6  # threads would spend their time queueing for Python's lock


class ThreadedTarget:
    def __init__(self, backend: Backend, threads: int) -> None:
        self.dimension = backend.dimension
        self.seconds_per_call = 0.0
        self._backend = backend
        self._threads = threads if backend.thread_safe else 1
        self._pool = ThreadPoolExecutor(self._threads - 1) if self._threads > 1 else None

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
        count = min(self._threads, len(items))
        if self._pool is None or count < 2 or self.seconds_per_call < _CHEAP_CALL:
            return [function(item) for item in items]

        # Each thread takes the next item when it is free, so a slow core doesn't hold up the rest.
        queue, results = iter(list(enumerate(items))), dict[int, _Result]()

        def work() -> None:
            with np.errstate(all="ignore"):
                for place, item in queue:
                    results[place] = function(item)

        others = [self._pool.submit(work) for _ in range(1, count)]
        work()
        for other in others:
            if not other.cancel():
                other.result()
        return [results[place] for place in range(len(items))]

    def _split(self, function: Callable[[Array], _Result], points: Array) -> list[_Result]:
        worth = int(len(points) * self.seconds_per_call / _WORTH_A_THREAD)
        count = min(_PIECES_A_THREAD * self._threads, len(points), worth)
        count = count if self._pool and self.seconds_per_call >= _CHEAP_CALL else 1
        started = time.perf_counter()
        parts = (
            self.map(function, np.array_split(points, count)) if count > 1 else [function(points)]
        )
        if len(points):
            seconds = (time.perf_counter() - started) * min(len(parts), self._threads) / len(points)
            self.seconds_per_call += 0.3 * (seconds - self.seconds_per_call)
        return parts
