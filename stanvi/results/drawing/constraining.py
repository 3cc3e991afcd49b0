"""From unconstrained points to a table's rows: parameters, and all that the program derives."""

import math
import time
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.results.table import Table
from stanvi.stan.backend import Backend
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.memory import check_memory, write_once_table

_SECONDS_A_VALUE = 2e-7
_BLOCK_ROWS, _BLOCK_VALUES = 256, 2**17  # a block's generated quantities share a random stream


def plan_table(model: Loaded, draws: int, variables: Variables) -> Table:
    """The table with no rows yet, once it is known that they will fit."""
    table = Table.for_model(model)
    table = table if variables is None else table.select(variables)
    check_memory(
        8 * draws * (len(table.columns) + 2),
        f"{draws:,} draws of {len(table.columns):,} values",
        "Ask for fewer draws, or name the ones to keep with variables=.",
    )
    return table


def seconds_to_constrain(model: Loaded) -> float:
    """Roughly, for each draw, with the time to make it."""
    timings = []
    for _ in range(2):  # the first call may set things up
        started = time.perf_counter()
        model.backend.constrain(np.full((1, model.dimension), 0.1), seed=0)
        timings.append(time.perf_counter() - started)
    return min(timings) + _SECONDS_A_VALUE * model.dimension


class Constrainer:
    def __init__(
        self, backend: Backend, target: ThreadedTarget, table: Table, rng: np.random.Generator
    ) -> None:
        self._backend, self._target, self._table, self._rng = backend, target, table, rng
        place = {column: position for position, column in enumerate(backend.columns)}
        is_all = len(table.columns) == len(place)
        self._kept = slice(None) if is_all else [place[column] for column in table.columns]
        self._failures: list[str] = []

    def table(self, points: Array) -> Table:
        values = write_once_table(len(points), len(self._table.columns))
        self._fill(values, points)
        return replace(self._table, values=values)

    def fill_with_finite(self, out: Array, points: Array) -> AnyArray:
        """Fills the first rows from the points whose parameters are finite, and says which."""
        finite = self._fill(out[: len(points)], points)
        if not finite.all():
            out[: finite.sum()] = out[: len(points)][finite]
        return finite

    def notes(self, draws: int) -> list[str]:
        if not self._failures:
            return []
        return [
            f"Generated quantities failed in {len(self._failures)} of {draws} draws, and are NaN "
            f"there. The first said: {self._failures[0]}"
        ]

    def _fill(self, out: Array, points: Array) -> AnyArray:
        """In an even number of blocks with a seed each, whatever the number of threads."""
        backend = self._backend
        rows = min(_BLOCK_ROWS, max(4, _BLOCK_VALUES // max(len(backend.columns), 1)))
        count = max(min(len(points), 2 * math.ceil(len(points) / (2 * rows))), 1)

        def fill(job: tuple[Array, Array, int]) -> tuple[AnyArray, list[str]]:
            block, destination, seed = job
            rows, said = backend.constrain(block, seed)
            destination[:] = rows[:, self._kept]
            return np.asarray(np.isfinite(rows[:, : backend.parameter_count]).all(axis=1)), said

        seeds = self._rng.integers(2**32, size=count).tolist()
        jobs = zip(np.array_split(points, count), np.array_split(out, count), seeds, strict=True)
        parts = self._target.map(fill, list(jobs))
        self._failures += [message for _, said in parts for message in said]
        return np.concatenate([finite for finite, _ in parts])
