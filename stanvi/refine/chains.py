"""Short chains, side by side: tuned, run until they have enough effective draws, or given up."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.optimize.target import MeteredTarget
from stanvi.refine.hamiltonian import Transition, transition
from stanvi.refine.health import DIVERGENT_SHARE, R_HAT, Health, examine
from stanvi.refine.latent import Latent, Position

CHAINS = 20  # enough to spread NumPy's overhead; with more, each is too short for R-hat
_CANDIDATES, _START_ATTEMPTS = 10 * CHAINS, 50
_WARMUP, _FIRST_STEP_SIZE, _ACCEPTANCE = 30, 0.5, 0.8
_DURATION = 2.5  # of a trajectory; π/2 would do for an exact fit, but q's tails are too short
_JITTER = -1.0, 0.3  # of the log step size, so that no orbit repeats and stiff places are left
_MOST_STEPS = 32
_FIRST_LOOK = 50  # iterations, after which divergences may show that the steps are too long
_RETRIES = 2  # each with half the step size
_SURPLUS = 1.15  # run beyond the estimated length, which is noisy


class Goal(NamedTuple):
    length: int  # of each chain, after thinning
    effective_size: int
    most_gradients: float
    may_hand_over: bool  # to NUTS, as soon as the goal looks out of reach


class Chains(NamedTuple):
    """They follow each other down the rows."""

    points: Array
    parameters: Array  # the points, constrained
    statistics: dict[str, AnyArray]
    health: Health


def run_chains(
    target: MeteredTarget,
    member: Member,
    parameters: Callable[[Array], Array],
    goal: Goal,
    report: Callable[[int, float], None],
    rng: np.random.Generator,
) -> Chains | None:
    """None if they were given up, or ran out of time, before they had draws to judge."""
    latent = Latent(target, member)
    if (starts := _starts(latent, rng)) is None:
        return None
    walk = _Walk(target, latent, starts, report, rng)
    walk.tune()
    for retries_left in range(_RETRIES, -1, -1):
        is_last = retries_left == 0 or walk.steps == _MOST_STEPS
        if goal.may_hand_over and walk.cost(goal.length) > goal.most_gradients:
            return None
        walk.run(_FIRST_LOOK)
        if not (walk.is_diverging and not target.expiry and (goal.may_hand_over or not is_last)):
            chains = _extended(walk, parameters, goal)
            if chains is None or chains.health.is_smooth or is_last or target.expiry:
                return chains
        if is_last:
            break
        walk.start_again_with_shorter_steps()
    return None


def _extended(walk: "_Walk", parameters: Callable[[Array], Array], goal: Goal) -> Chains | None:
    more = goal.length - walk.iterations
    while True:
        walk.run(more, most_kept=2 * goal.length)
        if walk.iterations < _FIRST_LOOK:
            return None
        points, statistics = walk.draws(goal.length)
        values = parameters(points)
        health = examine(values, statistics, CHAINS)
        chains = Chains(points, values, statistics, health)
        if health.is_good(goal.effective_size) or not health.is_smooth or walk.target.expiry:
            return chains
        # Both the effective size and 1/(R-hat − 1) grow in proportion to the length.
        growth = goal.effective_size / max(health.effective_size, 1)
        growth = _SURPLUS * max(growth, min((health.r_hat - 1) / (R_HAT[0] - 1), 2))
        more = math.ceil((growth - 1) * walk.iterations)
        if (spare := goal.most_gradients - walk.cost(0)) < more * CHAINS * walk.steps:
            more = 0 if goal.may_hand_over else int(spare / (CHAINS * walk.steps))
        if more <= 0:
            return chains
        more = min(more, 2 * walk.iterations)


def _starts(latent: Latent, rng: np.random.Generator) -> Position | None:
    """Distinct draws, chosen by weight: one from where q's tail is too long would stick there."""
    found: list[Position] = []
    for _ in range(_START_ATTEMPTS):
        found.append(latent.at(rng.standard_normal((_CANDIDATES, latent.size))))
        pool = Position(*map(np.concatenate, zip(*found, strict=True)))
        best = np.argsort(-(pool.log_weight + rng.gumbel(size=len(pool.theta))))[:CHAINS]
        found = [Position(*(part[best] for part in pool))]
        if np.isfinite(found[0].log_weight).all():
            return found[0]
    return None


class _Walk:
    """The chains' present position, their step size, and what they have drawn with it."""

    def __init__(
        self,
        target: MeteredTarget,
        latent: Latent,
        position: Position,
        report: Callable[[int, float], None],
        rng: np.random.Generator,
    ) -> None:
        self.target, self._latent, self._position = target, latent, position
        self._report, self._rng = report, rng
        self._step_size, self._transitions = _FIRST_STEP_SIZE, 0
        self._kept, self.iterations, self._stride = list[dict[str, AnyArray]](), 0, 1

    @property
    def steps(self) -> int:
        return min(math.ceil(_DURATION / self._step_size), _MOST_STEPS)

    @property
    def is_diverging(self) -> bool:
        """Beyond the doubt that a short run leaves."""
        share = np.mean([kept["diverging"] for kept in self._kept] or 0)
        return bool(share > 2 * DIVERGENT_SHARE[0])

    def cost(self, iterations: int) -> int:
        """The gradients so far, with those of so many more."""
        return self.target.gradient_evaluations + iterations * CHAINS * self.steps

    def tune(self) -> None:
        """By Robbins and Monro. With many chains, one iteration tells much."""
        logs = [math.log(self._step_size)]
        while len(logs) <= _WARMUP and not self.target.expiry:
            moved = self._advance()[0]
            excess = np.where(moved.walled, 0, moved.acceptance - _ACCEPTANCE).mean()
            logs.append(min(logs[-1] + 4 * excess / len(logs) ** 0.5, math.log(_DURATION)))
            self._step_size = math.exp(logs[-1])
        self._step_size = math.exp(np.mean(logs[len(logs) // 2 :]))

    def start_again_with_shorter_steps(self) -> None:
        self._step_size /= 2
        self._kept, self.iterations, self._stride = [], 0, 1

    def run(self, iterations: int, most_kept: float = math.inf) -> None:
        for _ in range(iterations):
            if self.target.expiry:
                return
            moved, sizes = self._advance()
            if self.iterations % self._stride == 0:
                self._kept.append(_as_draw(moved, sizes, self.steps))
            self.iterations += 1
            if len(self._kept) > most_kept:
                self._kept, self._stride = self._kept[::2], 2 * self._stride

    def draws(self, length: int) -> tuple[Array, dict[str, AnyArray]]:
        """Evenly spaced, and at most so many of each chain."""
        places = np.linspace(0, len(self._kept), min(length, len(self._kept)), endpoint=False)
        chosen = [self._kept[place] for place in places.astype(int)]
        columns = {name: np.stack([draw[name] for draw in chosen], axis=1) for name in chosen[0]}
        points = columns.pop("theta").reshape(CHAINS * len(chosen), -1)
        return points, {name: values.ravel() for name, values in columns.items()}

    def _advance(self) -> tuple[Transition, Array]:
        sizes = self._step_size * np.exp(self._rng.uniform(*_JITTER, CHAINS))
        moved = transition(self._latent, self._position, sizes, self.steps, self._rng)
        self._position, self._transitions = moved.position, self._transitions + 1
        self._report(self._transitions, math.nan)  # there is no ELBO to show
        return moved, sizes


def _as_draw(moved: Transition, step_sizes: Array, steps: int) -> dict[str, AnyArray]:
    """The point, and its statistics under ArviZ's names."""
    return {
        "theta": moved.position.theta,
        "lp": moved.position.log_density,
        "acceptance_rate": moved.acceptance,
        "step_size": step_sizes,
        "n_steps": np.full(CHAINS, steps),
        "diverging": moved.diverging,
        "energy": moved.energy,
    }
