"""Chains side by side under one map: their step size, and what they have drawn."""

import math
from collections.abc import Callable

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import Latent, Position
from stanvi.refine.edges import Failures
from stanvi.refine.hamiltonian import STAGES, Step, Trajectory, trajectory
from stanvi.refine.maps.scored import Scored
from stanvi.support.arrays import evenly

CHAINS = 10  # enough to spread NumPy's overhead; each further one must be warmed up too
# The most points of each chain that are learned from, and the fewest. Between those, a walk gives
# two for each trajectory, which holds no more than that.
LESSONS, _FEWEST_LESSONS = 200, 32
_RECENT = 2 / 3  # the share of the chains' history that is learned from
_JITTER = -0.5, 0.25  # of the log step size, so that no orbit repeats and stiff places are left
# The share of rejections that tuning aims at. It is low, since a rejection turns a chain round. An
# unstable path counts as so many more, and every path as a little.
_REJECTION, _INSTABILITY, _LEAST_REJECTION = 0.09, 2.0, 0.02
_LENGTHS = 0.6, 1.4  # of a trajectory, as multiples of its usual duration
_MOST_STEPS, _LONGEST_STEP = 32, 1.8
_LAGGING = 0.4  # of the median acceptance rate
Columns = dict[str, AnyArray]


class Thinned:
    """Evenly spaced members of a series of unknown length, in bounded room."""

    def __init__(self, length: int) -> None:
        self._length, self._kept, self._stride, self._seen = length, list[Columns](), 1, 0

    def __len__(self) -> int:
        return min(len(self._kept), self._length)

    def offer(self, make: Callable[[], Columns]) -> None:
        if self._seen % self._stride == 0:
            self._kept.append(make())
        self._seen += 1
        if len(self._kept) > 2 * self._length:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def stacked(self, most: int | None = None, share: float = 1.0) -> Columns:
        """From the last `share` of the series. The chains follow each other down the rows."""
        recent = self._kept[-math.ceil(share * len(self._kept)) :]
        chosen = [recent[place] for place in evenly(len(recent), most or self._length)]
        columns = {name: np.stack([own[name] for own in chosen], axis=1) for name in chosen[0]}
        return {name: v.reshape(-1, *v.shape[2:]) for name, v in columns.items()}


class Walk:
    def __init__(
        self,
        latent: Latent,
        position: Position,
        step_size: float,
        duration: float,
        length: int,
        rng: np.random.Generator,
    ) -> None:
        """It keeps so many draws of each chain as `length`."""
        self.latent, self.position, self.step_size = latent, position, step_size
        self.duration, self._rng = duration, rng
        self._headings: Array = rng.standard_normal(position.normals.shape)
        self.retries = False  # whether an unstable trajectory goes again with shorter steps
        self.draws, self._scored, self._history = Thinned(length), Thinned(LESSONS), 0
        self.iterations = self.steps = self.divergences = 0  # since it was tuned
        self.failures = Failures()
        self.doubts_walls = False  # whether a rejection by the model may be the map's doing
        self._accepted, self._trajectories = np.zeros(CHAINS), 0

    @property
    def usual_steps(self) -> float:
        return min(self.duration / self.step_size, _MOST_STEPS)

    def tune(self, iterations: int, may_go_on: Callable[[], bool]) -> None:
        """By Robbins and Monro. Rejections grow as the square of the step size."""
        logs = [math.log(self.step_size)]
        while len(logs) <= iterations and may_go_on():
            moved = self._advance(retries=False)
            acceptance = np.mean([step.acceptance for step in moved.steps], axis=0)
            losses = 1 - acceptance + _INSTABILITY * moved.is_unstable
            loss = min(np.where(moved.is_walled, _REJECTION, losses).mean(), 1)
            excess = (loss + _LEAST_REJECTION) / (_REJECTION + _LEAST_REJECTION)
            change = -math.log(excess) / 2 / len(logs) ** 0.5
            logs.append(min(logs[-1] + change, math.log(_LONGEST_STEP)))
            self.step_size = math.exp(logs[-1])
        self.step_size = math.exp(np.mean(logs[len(logs) // 2 :]))

    def run(self, steps: float, may_go_on: Callable[[], bool]) -> None:
        """For so many more steps of each chain, and to the end of the last trajectory."""
        last = self.steps + steps
        while self.steps < last and may_go_on():
            moved = self._advance(self.retries)
            for step in moved.steps:
                self.draws.offer(lambda: _as_draw(moved, step))  # noqa: B023
            self.iterations, self.steps = self.iterations + 1, self.steps + len(moved.steps)
            self.divergences += int(moved.diverging.sum())
            self.failures.add(moved, moved.is_blocked | (moved.is_walled & self.doubts_walls))

    def lessons(self) -> tuple[Scored, Position]:
        """What the chains that kept moving have seen, and a position of theirs for every chain.

        One that lags in a far corner would stay there, and spoil the map for the rest.
        """
        is_moving = self._is_moving
        share = _RECENT if self._history > self._trajectories else 1.0
        most = np.clip(2 * share * self._history, _FEWEST_LESSONS, LESSONS)
        seen = Scored(**self._scored.stacked(int(most), share))
        if not is_moving.all():
            seen = seen.rows(np.repeat(is_moving, len(seen.points) // CHAINS))
        return seen, self.position.rows(np.resize(np.flatnonzero(is_moving), CHAINS))

    def pass_lessons_to(self, later: "Walk") -> None:
        """Unless a chain lagged."""
        if self._is_moving.all():
            later._scored, later._history = self._scored, self._history

    @property
    def _is_moving(self) -> AnyArray:
        return self._accepted >= _LAGGING * np.median(self._accepted)

    def _advance(self, retries: bool) -> Trajectory:
        sizes = self.step_size * np.exp(self._rng.uniform(*_JITTER, CHAINS))
        steps = max(round(self.usual_steps * self._rng.uniform(*_LENGTHS)), 1)
        start = self.position, self._headings
        moved = trajectory(self.latent, *start, sizes, steps, self._rng, retries)
        self.position, self._headings = moved.end, moved.headings
        self._trajectories, self._history = self._trajectories + 1, self._history + 1
        self._accepted += moved.steps[-1].acceptance
        for step in moved.steps:
            self._scored.offer(lambda: _as_scored(moved, step))  # noqa: B023
        return moved


def _as_scored(moved: Trajectory, step: Step) -> Columns:
    return {"points": moved.drawn(step, "theta"), "gradients": moved.drawn(step, "gradient")}


def _as_draw(moved: Trajectory, step: Step) -> Columns:
    """The point, and its statistics under ArviZ's names."""
    return {
        "theta": moved.drawn(step, "theta"),
        "lp": moved.drawn(step, "log_density"),
        "acceptance_rate": step.acceptance,
        "step_size": moved.step_sizes / STAGES,
        "n_steps": np.full(CHAINS, STAGES * len(moved.steps)),
        "diverging": moved.diverging,
        "energy": step.energy,
    }
