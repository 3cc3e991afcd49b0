"""Chains side by side under one map: their step size, and what they have drawn."""

import math
from collections.abc import Callable

import numpy as np

from stanvi._typing import AnyArray
from stanvi.diagnose.latent import Latent, Position
from stanvi.refine.hamiltonian import Step, Trajectory, trajectory
from stanvi.refine.maps.scored import Scored
from stanvi.support.arrays import evenly

CHAINS = 10  # enough to spread NumPy's overhead; each further one must be warmed up too
# The most points of each chain that are learned from, and the fewest. Between those, a walk gives
# three for each trajectory, so that learning costs less than walking.
LESSONS, _FEWEST_LESSONS = 200, 64
_JITTER = -0.7, 0.3  # of the log step size, so that no orbit repeats and stiff places are left
_LENGTHS = 0.6, 1.4  # of a trajectory, as multiples of its usual duration
_MOST_STEPS, _LONGEST_STEP, _GAIN = 48, 1.5, 2.5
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

    def stacked(self, chains: AnyArray | slice = slice(None)) -> Columns:
        """At most `length` of each of these chains, which follow each other down the rows."""
        places = evenly(len(self._kept), self._length)
        chosen = [self._kept[place] for place in places]
        columns = {name: np.stack([own[name] for own in chosen], axis=1) for name in chosen[0]}
        return {name: v[chains].reshape(-1, *v.shape[2:]) for name, v in columns.items()}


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
        self.draws, self._scored = Thinned(length), Thinned(LESSONS)
        self.iterations = self.steps = self.divergences = 0  # since it was tuned
        self._accepted = np.zeros(CHAINS)

    @property
    def usual_steps(self) -> float:
        return min(self.duration / self.step_size, _MOST_STEPS)

    def tune(self, iterations: int, acceptance: float, may_go_on: Callable[[], bool]) -> None:
        """By Robbins and Monro. With several chains, one iteration tells much."""
        logs = [math.log(self.step_size)]
        while len(logs) <= iterations and may_go_on():
            moved = self._advance()
            excess = np.where(moved.is_walled, 0, moved.steps[-1].acceptance - acceptance).mean()
            logs.append(min(logs[-1] + _GAIN * excess / len(logs) ** 0.5, math.log(_LONGEST_STEP)))
            self.step_size = math.exp(logs[-1])
        self.step_size = math.exp(np.mean(logs[len(logs) // 2 :]))

    def run(self, steps: float, may_go_on: Callable[[], bool]) -> None:
        """For so many more steps of each chain, and to the end of the last trajectory."""
        last = self.steps + steps
        while self.steps < last and may_go_on():
            moved = self._advance()
            for step in moved.steps:
                self.draws.offer(lambda: _as_draw(moved, step))  # noqa: B023
            self.iterations, self.steps = self.iterations + 1, self.steps + len(moved.steps)
            self.divergences += int(moved.diverging.sum())

    def lessons(self) -> tuple[Scored, Position]:
        """What the chains that kept moving have seen, and a position of theirs for every chain.

        One that lags in a far corner would stay there, and spoil the map for the rest.
        """
        moving = np.flatnonzero(self._accepted >= _LAGGING * np.median(self._accepted))
        seen = Scored(**self._scored.stacked(moving))
        seen = seen.at_most(len(moving) * max(_FEWEST_LESSONS, 3 * self.iterations))
        return seen, self.position.rows(np.resize(moving, CHAINS))

    def _advance(self) -> Trajectory:
        sizes = self.step_size * np.exp(self._rng.uniform(*_JITTER, CHAINS))
        steps = self.usual_steps * self._rng.uniform(*_LENGTHS)
        moved = trajectory(self.latent, self.position, sizes, math.ceil(steps), self._rng)
        self.position = moved.end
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
        "step_size": moved.step_sizes,
        "n_steps": np.full(CHAINS, len(moved.steps)),
        "diverging": moved.diverging,
        "energy": step.energy,
    }
