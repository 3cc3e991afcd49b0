"""From unconstrained points to a table's rows: parameters, and all that the program derives."""

import math
import time
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.results.table import Table
from stanvi.stan.backend import Backend
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.memory import check_memory, write_once_table
from stanvi.support.runtime import interrupt_deadline

_SECONDS_A_VALUE = 2e-7
_GOLDEN = (5**0.5 - 1) / 2  # its multiples give an order of which any beginning is evenly spread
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

    def chains_in_time(self, points: Array, chains: int, deadline: float) -> tuple[Table, AnyArray]:
        """Returns the table of some chains' points, and the points' numbers that are in it.

        Each block has steps from all along the chains. So if the deadline passes, or that of a
        Ctrl-C does, the chains are only thinned.
        """
        numbers = np.arange(len(points)).reshape(chains, -1)
        count = min(self._count_blocks(len(points)), numbers.shape[1])
        offsets = np.argsort(np.arange(count) * _GOLDEN % 1).tolist()
        blocks = [numbers[:, offset::count].ravel() for offset in offsets]
        values = write_once_table(len(points), len(self._table.columns))
        context = copy_context()  # which knows of a Ctrl-C, as other threads do not

        def soonest() -> float:
            return min(deadline, context.copy().run(interrupt_deadline))

        made = self._fill_blocks(values, points, blocks, soonest)
        rows = np.sort(np.concatenate([b for b, m in zip(blocks, made, strict=True) if len(m)]))
        values = values if len(rows) == len(points) else values[rows]
        return replace(self._table, values=values, chains=chains), rows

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
        """Fills `out`, and returns whether each point's parameters are finite."""
        blocks = np.array_split(np.arange(len(points)), self._count_blocks(len(points)))
        return np.concatenate(self._fill_blocks(out, points, blocks, lambda: math.inf))

    def _count_blocks(self, rows: int) -> int:
        """Returns a number of blocks that is even, and that owes nothing to the threads."""
        each = min(_BLOCK_ROWS, max(4, _BLOCK_VALUES // max(len(self._backend.columns), 1)))
        return max(min(rows, 2 * math.ceil(rows / (2 * each))), 1)

    def _fill_blocks(
        self, out: Array, points: Array, blocks: list[AnyArray], deadline: Callable[[], float]
    ) -> list[AnyArray]:
        """Fills blocks of rows, with a seed each, and returns which rows have finite parameters.

        That array is empty for a block that was left out, as all but the first may be for time.
        """
        backend = self._backend

        def fill(job: tuple[AnyArray, int]) -> tuple[AnyArray, list[str]]:
            block, seed = job
            if block is not blocks[0] and time.monotonic() > deadline():
                return np.zeros(0, dtype=bool), []
            rows, said = backend.constrain(points[block], seed)
            out[block] = rows[:, self._kept]
            return np.asarray(np.isfinite(rows[:, : backend.parameter_count]).all(axis=1)), said

        seeds = self._rng.integers(2**32, size=len(blocks)).tolist()
        parts = self._target.map(fill, list(zip(blocks, seeds, strict=True)))
        self._failures += [message for _, said in parts for message in said]
        return [finite for finite, _ in parts]
