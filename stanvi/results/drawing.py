"""Draws from a fitted approximation, checked against the model and constrained, in chunks."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.results.table import Table
from stanvi.stan.backend import Backend
from stanvi.stan.model import Model
from stanvi.stan.rejections import rejection_notes
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.memory import check_memory, write_once_table

DIAGNOSTIC_DRAWS = 1000
_BLOCK_ROWS, _BLOCK_VALUES = 256, 2**17  # a block's generated quantities share a random stream
_CHUNK_VALUES = 2**21
_REJECTIONS_READ = 200
_KEPT_POINTS, _KEPT_VALUES = 4000, 2**23


class Sample(NamedTuple):
    table: Table
    log_p: Array  # these may run on past the table's rows, for the diagnostics
    log_q: Array
    points: Array  # the first unconstrained draws, unless the model is too large to keep them
    rejected_share: float
    evaluations: int
    notes: list[str]


def plan_table(model: Model, draws: int, variables: str | Sequence[str] | None) -> Table:
    """The table with no rows yet, once it is known that they will fit."""
    table = Table.for_model(model)
    table = table if variables is None else table.select(variables)
    check_memory(
        8 * draws * (len(table.columns) + 2),
        f"{draws:,} draws of {len(table.columns):,} values",
        "Ask for fewer draws, or name the ones to keep with variables=.",
    )
    return table


def seconds_to_constrain(model: Model) -> float:
    timings = []
    for _ in range(2):  # the first call may set things up
        started = time.perf_counter()
        model._backend.constrain(np.full((1, model.dimension), 0.1), seed=0)
        timings.append(time.perf_counter() - started)
    return min(timings)


def draw(
    model: Model,
    target: ThreadedTarget,
    member: Member,
    table: Table,
    count: int,
    rng: np.random.Generator,
) -> Sample:
    """Draws that the model rejects are replaced, and log q is that of what is left."""
    backend, wanted = model._backend, max(count, DIAGNOSTIC_DRAWS)
    kept, values = _kept_columns(backend, table), write_once_table(count, len(table.columns))
    log_p, log_q = np.empty(wanted), np.empty(wanted)
    rows = min(member.chunk_rows, max(8, _CHUNK_VALUES // len(backend.columns)))
    room = min(wanted, _KEPT_POINTS, _KEPT_VALUES // model.dimension)
    points = write_once_table(room if room >= DIAGNOSTIC_DRAWS else 0, model.dimension)
    filled = tried = 0
    failures: list[str] = []
    notes, rejected = [], list[Array]()
    try:
        while filled < wanted and tried < 10 * DIAGNOSTIC_DRAWS + 200 * filled:
            needed = (count if filled < count else wanted) - filled
            size = rows if tried > 2 * filled else min(rows, needed)
            theta, density = member.draw(member.copula.noise(size, rng))
            target_density = target.log_density(theta)
            valid = np.flatnonzero(np.isfinite(target_density - density))
            rejected += list(np.delete(theta, valid, axis=0)[: _REJECTIONS_READ - len(rejected)])
            tried += size if len(valid) <= needed else valid[needed]
            valid = valid[:needed]
            if filled < count and len(valid):
                out = values[filled : filled + len(valid)]
                finite, messages = _constrain(backend, target, theta[valid], kept, out, rng)
                failures += messages
                if not finite.all():
                    valid = valid[finite]
                    out[: len(valid)] = out[finite]
            log_p[filled : filled + len(valid)] = target_density[valid]
            log_q[filled : filled + len(valid)] = density[valid]
            points[filled : filled + len(valid)] = theta[valid[: max(len(points) - filled, 0)]]
            filled += len(valid)
        cause = "the model rejects nearly all of them"
    except KeyboardInterrupt:
        cause = "drawing was interrupted"
    if filled < count:
        notes.append(f"Only {filled} of {count} draws were made: {cause}.")
    notes += _failure_notes(failures, min(filled, count))
    accepted = filled / tried if tried else 1.0
    notes += rejection_notes(model, rejected, 1 - accepted)
    log_q = log_q[:filled] - np.log(accepted or 1.0)
    return Sample(
        replace(table, values=values[:filled]),
        log_p[:filled],
        log_q,
        points[:filled],
        float(1 - accepted),
        int(tried),
        notes,
    )


def constrained(
    model: Model, target: ThreadedTarget, points: Array, table: Table, rng: np.random.Generator
) -> tuple[Table, list[str]]:
    """The table with a row for each of these points, and what went wrong."""
    values, kept = (
        write_once_table(len(points), len(table.columns)),
        _kept_columns(model._backend, table),
    )
    failures = _constrain(model._backend, target, points, kept, values, rng)[1]
    return replace(table, values=values), _failure_notes(failures, len(points))


def _kept_columns(backend: Backend, table: Table) -> slice | list[int]:
    place = {column: position for position, column in enumerate(backend.columns)}
    return slice(None) if len(table.columns) == len(place) else [place[c] for c in table.columns]


def _failure_notes(failures: list[str], count: int) -> list[str]:
    summary = f"Generated quantities failed in {len(failures)} of {count} draws, and are NaN there."
    return [f"{summary} The first said: {failures[0]}"] if failures else []


def _constrain(
    backend: Backend,
    target: ThreadedTarget,
    points: Array,
    kept: slice | list[int],
    out: Array,
    rng: np.random.Generator,
) -> tuple[AnyArray, list[str]]:
    """Fills `out` with the kept columns, and says which rows' parameters are finite.

    It works in an even number of blocks with a seed each, whatever the number of threads.
    """
    rows = min(_BLOCK_ROWS, max(4, _BLOCK_VALUES // len(backend.columns)))
    count = min(len(points), 2 * math.ceil(len(points) / (2 * rows)))

    def fill(job: tuple[Array, Array, int]) -> tuple[AnyArray, list[str]]:
        block, destination, seed = job
        rows, messages = backend.constrain(block, seed)
        destination[:] = rows[:, kept]
        return np.asarray(np.isfinite(rows[:, : backend.parameter_count]).all(axis=1)), messages

    seeds = rng.integers(2**32, size=count).tolist()
    jobs = zip(np.array_split(points, count), np.array_split(out, count), seeds, strict=True)
    parts = target.map(fill, list(jobs))
    return np.concatenate([finite for finite, _ in parts]), [m for _, said in parts for m in said]
