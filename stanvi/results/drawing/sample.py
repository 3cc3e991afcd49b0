"""Draws from a fitted approximation, checked against the model and constrained, in chunks."""

import math
import re
import time
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.quantities import Quantities
from stanvi.family.mixture import Distribution
from stanvi.results.drawing.constraining import Constrainer
from stanvi.results.table import Table
from stanvi.stan.loaded import Loaded
from stanvi.stan.rejections import rejection_notes
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.memory import write_once_table
from stanvi.support.runtime import interrupt_deadline, is_interrupted
from stanvi.target import Target

DIAGNOSTIC_DRAWS = 1000
LEAST_SECONDS = 0.25  # for which the drawing may go on, however short the timeout
NO_TIME = "there was no time for more within the timeout"
_INTERRUPTED = "drawing was interrupted"
_FIRST_CHUNK, _FIRST_CHECKED = 3, 192  # chunks double, so the seventh ends at the second figure
_LARGE_DATA = 10_000  # numbers: with fewer, the densities of all the draws cost next to nothing
_REJECTIONS_READ = 200
_MOST_TRIES = 10 * DIAGNOSTIC_DRAWS, 200  # in all, and more for each draw that the model accepts
_WEIGHED_DRAWS, _WEIGHED_VALUES = 4000, 2**23
_KEPT_VALUES = 2**21


@dataclass
class Replay:
    """Makes the same unconstrained draws again, so that they needn't be kept."""

    member: Distribution
    rng: np.random.Generator
    chunks: list[tuple[int, AnyArray]] = field(default_factory=list)  # a size, and the rows kept
    first: list[Array] = field(default_factory=list)  # chunks that are kept until the verdict

    def points(self, start: int, stop: int) -> Iterator[Array]:
        return self._chosen(np.arange(start, stop))

    def rows(self, wanted: AnyArray) -> Array:
        """A few draws by their numbers."""
        rising, places = np.unique(wanted, return_inverse=True)
        return np.vstack(list(self._chosen(rising)))[places]

    def _chosen(self, rising: AnyArray) -> Iterator[Array]:
        """With no work on the chunks that hold none of them."""
        rng, left = deepcopy(self.rng), rising
        is_kept = not len(left) or left[-1] < sum(map(len, self.first))
        for place, (size, kept) in enumerate(self.chunks):
            if not len(left):
                return
            noise: Any = None if is_kept else self.member.noise(size, rng)
            here, left = left[left < len(kept)], left[left >= len(kept)] - len(kept)
            if len(here) and place < len(self.first):
                yield self.first[place][here]
            elif len(here):
                yield self.member.draw(noise)[0][kept[here]]

    def log_densities(
        self, target: Target, start: int, stop: int, deadline: float = math.inf
    ) -> Array:
        found, pace = list[Array]([np.zeros(0)]), _Pace(deadline)
        for points in self.points(start, stop):
            found.append(target.log_density(points[: pace.affordable(len(points))]))
            if pace.is_cut:
                break
        return np.fmax(np.concatenate(found), -np.inf)


@dataclass
class Sample:
    """It may run on past the table's rows, for the diagnostics."""

    model: Loaded
    target: ThreadedTarget
    table: Table
    replay: Replay
    log_p: Array  # of the first draws, or of all
    log_q: Array
    rejected_share: float
    evaluations: int
    notes: list[str]

    @property
    def size(self) -> int:
        return len(self.table.values)

    @property
    def is_complete(self) -> bool:
        return len(self.log_p) == len(self.log_q)

    @property
    def log_weights(self) -> Array:
        return self.log_p - self.log_q[: len(self.log_p)]

    def complete(self, deadline: float) -> None:
        more = self.replay.log_densities(self.target, len(self.log_p), len(self.log_q), deadline)
        self.log_p, self.evaluations = np.append(self.log_p, more), self.evaluations + len(more)

    def points(self, rows: AnyArray) -> Array:
        return self.replay.rows(rows)

    def judged(self, quantities: Quantities) -> tuple[Array, list[str]] | None:
        """Returns the judged values of the first draws, with their labels, if there is room."""
        backend, labels = self.model.backend, quantities.parameters.labels
        labels = labels + quantities.further_labels
        room = _WEIGHED_VALUES // max(len(quantities.parameters.labels), 1)
        count = min(len(self.log_p), _WEIGHED_DRAWS, room)
        if count < DIAGNOSTIC_DRAWS:
            return None
        places, is_kept = self.table.places_of(labels[: len(labels) - quantities.has_log_density])
        if is_kept.all() and self.size >= count:
            parts = [self.table.values[:count, places]]
        else:
            chunks = self.replay.points(0, count)
            parts = [np.vstack([quantities.values(c, backend.parameters(c)) for c in chunks])]
        return np.hstack(parts + [self.log_p[:count, None]] * quantities.has_log_density), labels


def densities_needed(model: Loaded, draws: int) -> int:
    """Only some, where they are dear and nothing in the program is written to reject a draw."""
    may_reject = re.search(r"\b(reject|fatal_error)\b", _users_code(model))
    is_dear = model.backend.data_size >= _LARGE_DATA
    return _FIRST_CHECKED if is_dear and not may_reject else max(draws, DIAGNOSTIC_DRAWS)


def draw(
    model: Loaded,
    target: ThreadedTarget,
    member: Distribution,
    table: Table,
    count: int,
    rng: np.random.Generator,
    deadline: float = math.inf,
) -> Sample:
    """Draws that the model rejects are replaced, and log q is that of what is left.

    The clock decides only where they end: `deadline` is a time of `time.monotonic`.
    """
    (noise_rng, output_rng), wanted = rng.spawn(2), max(count, DIAGNOSTIC_DRAWS)
    replay, pace = Replay(member, deepcopy(noise_rng)), _Pace(deadline)
    constrainer = Constrainer(model.backend, target, table, output_rng)
    values, checks = write_once_table(count, len(table.columns)), densities_needed(model, count)
    log_p, log_q = list[Array]([np.zeros(0)]), list[Array]([np.zeros(0)])
    rejected = list[Array]()
    filled = tried = evaluations = 0
    cause = "the model rejects nearly all of them"
    try:
        while filled < wanted and tried < _MOST_TRIES[0] + _MOST_TRIES[1] * filled:
            needed = (count if filled < count else wanted) - filled
            size = min(member.chunk_rows, max(tried, _FIRST_CHUNK))
            size = size if tried > 2 * filled else min(size, needed)
            theta, density = next(member.chunks(size, noise_rng))
            theta = theta[: pace.affordable(size)]
            is_checked = evaluations == tried and (tried < checks or filled < tried)
            log_densities = target.log_density(theta) if is_checked else np.zeros(len(theta))
            valid = np.flatnonzero(np.isfinite(log_densities - density[: len(theta)]))
            rejected += list(np.delete(theta, valid, axis=0)[: _REJECTIONS_READ - len(rejected)])
            used, valid = len(theta) if len(valid) <= needed else valid[needed], valid[:needed]
            if filled < count:
                valid = valid[constrainer.fill_with_finite(values[filled:], theta[valid])]
            replay.chunks.append((size, valid))
            if filled * member.dimension < _KEPT_VALUES:
                replay.first.append(theta[valid])
            log_p.append(log_densities[valid if is_checked else []])
            log_q.append(density[valid])
            filled, tried = filled + len(valid), tried + int(used)
            evaluations += int(used) * is_checked
            if pace.is_cut:
                cause = _INTERRUPTED if is_interrupted() else NO_TIME
                break
    except KeyboardInterrupt:
        cause = _INTERRUPTED
    accepted = filled / tried if tried else 1.0
    notes = [f"Only {filled} of {count} draws were made: {cause}."] * (filled < count)
    notes += constrainer.notes(min(filled, count)) + rejection_notes(model, rejected, 1 - accepted)
    table = replace(table, values=values[:filled])
    densities = (
        np.concatenate(log_p)[:filled],
        np.concatenate(log_q)[:filled] - np.log(accepted or 1),
    )
    return Sample(model, target, table, replay, *densities, float(1 - accepted), evaluations, notes)


def _users_code(model: Loaded) -> str:
    return model.program.without_quantities().bare if model.program else ""


class _Pace:
    """Cuts short the chunk that would run past a deadline, going by the chunk before it."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._began, self._rows, self.is_cut = deadline, 0.0, 0, False

    def affordable(self, rows: int) -> int:
        now, allowed = time.monotonic(), float(rows)
        if self._rows:
            left = min(self._deadline, interrupt_deadline()) - now
            allowed = self._rows * left / max(now - self._began, 1e-9)
        self._began, self._rows, self.is_cut = now, rows, allowed < rows
        return max(int(allowed), 1) if self.is_cut else rows
