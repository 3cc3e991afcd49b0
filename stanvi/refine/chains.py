"""Rounds of chains, each under maps that are learned from the round before.

A round's maps and step size are fixed before its draws begin. The first round that is on course is
run to the end, and only its draws are kept.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import Fitted, Latent, Position
from stanvi.diagnose.layout import Layout
from stanvi.diagnose.quantities import Quantities
from stanvi.family.maps.base import Maps, inverse
from stanvi.family.member import Member
from stanvi.optimize.settings import SMALL
from stanvi.refine.hamiltonian import STAGES
from stanvi.refine.health import DIVERGENT_SHARE, R_HAT, Health, examine
from stanvi.refine.learned import Learned
from stanvi.refine.maps.learning import Lesson, learn
from stanvi.refine.maps.scored import Scored
from stanvi.refine.walk import CHAINS, LESSONS, Walk
from stanvi.support.arrays import evenly
from stanvi.support.progress import Forecast
from stanvi.target import MeteredTarget

logger = logging.getLogger(__name__)

GRADIENTS_A_DRAW = 2000  # the usual budget, for each effective one
_COST_OF_A_LAYER = 4  # roughly, of a gradient beneath a fit's Gaussian layer
# Beneath such a layer, this share of the usual allowance of failures may gather at one edge. Its
# walls are hard, so few paths come near them, and it costs little to do without it.
_EDGE_BENEATH_LAYER = 0.2
_FEWEST_AT_EDGE = 3  # paths; fewer are no pattern
# Gradients for each effective draw. If the first forecast without a layer is higher, the layer was
# holding something, such as a centred funnel, that the learned maps can't.
_WITHOUT_LAYER = 150
_CANDIDATES, _START_ATTEMPTS, _BEST_SHARE = 20 * CHAINS, 50, 0.8  # of the fit's draws
_TO_AN_OUTPOST = 4  # starting points
_FIRST_STEP_SIZE, _LEAST_FIRST_STEP = 0.7, 0.2  # of all, and under new maps
# A trajectory lasts about a quarter of the widest coordinate's period. So many draws show that
# width, and the widest of many has this sd by chance.
_DURATION, _FOR_WIDTHS, _USUAL_WIDTH = 1.45, 100, 1.2
# In trajectories: the first round, the part of each that tunes, and the first that is judged.
_FIRST_ROUND, _TUNING, _JUDGED = 5, 7, 27
_GROWTH, _DRIFT = 1.7, 2.0  # rounds lengthen, unless the chains still move together by so many sds
# A round is on course if it needs at most so many times the gradients that have been spent, or so
# many for each effective draw.
_PATIENCE, _CHEAP = 4.0, 60
# A round so many times as long as the first to be judged overrules a later one that never went
# where this share of its draws are.
_SETTLED, _MISSED_SHARE = 5, 0.02
# Shares of the budget: after the first, no further round is likely to be on course. The second is
# about what NUTS would cost, and is set against what is still to be spent.
_LEARNING_SHARE, _NUTS_SHARE = 1 / 16, 1 / 2


class Goal(NamedTuple):
    length: int  # of each chain, after thinning
    effective_size: int
    most_gradients: float
    may_hand_over: bool  # to another method, as soon as the goal looks out of reach
    r_hat: float = R_HAT[0]


class Chains(NamedTuple):
    """They follow each other down the rows."""

    points: Array
    parameters: Array  # the points, constrained
    statistics: dict[str, AnyArray]
    health: Health


class _Trial(NamedTuple):
    walk: Walk
    chains: Chains
    cost: float  # the gradients that it would take to finish

    @property
    def is_measured(self) -> bool:
        """Chains that have yet to meet count as a draw each, however slow they are."""
        return self.chains.health.effective_size > 3 * CHAINS

    @property
    def is_rough(self) -> bool:
        """It diverges, or a chain is stuck, so no further length would do."""
        return self.cost == math.inf

    def has_seen_more_than(self, other: "_Trial") -> bool:
        """Whether many of its draws of a parameter lie beyond all of the other's. Among hundreds of
        heavy tails, one chain alone often goes so far by chance."""
        own, theirs = self.chains.parameters, other.chains.parameters
        is_beyond = (own < theirs.min(axis=0)) | (own > theirs.max(axis=0))
        visitors = is_beyond.reshape(CHAINS, -1, own.shape[1]).any(axis=1).sum(axis=0)
        return bool(((is_beyond.mean(axis=0) > _MISSED_SHARE) & (visitors > 1)).any())


def _longer(longest: _Trial | None, trial: _Trial) -> _Trial | None:
    """Only a round that was given up late counts. In a short one, chains may still be arriving."""
    if trial.cost == 0 or trial.walk.steps < _SETTLED * _JUDGED * trial.walk.usual_steps:
        return longest
    return trial if longest is None or trial.walk.steps >= longest.walk.steps else longest


class Sampler(NamedTuple):
    """Its methods return None if the chains never get as far as draws to judge."""

    target: MeteredTarget
    fixed: Maps  # the fit's, beneath which the chains learn
    layout: Layout
    parameters: Callable[[Array], Array]
    quantities: Quantities  # for which the chains wait
    goal: Goal
    report: Callable[[int, Forecast | None], None]
    rng: np.random.Generator
    spent_before: int = 0  # the target's gradients, which don't count against the goal
    needs_layer: bool = False  # the chains have tried to do without the fit's, and could not

    def from_fit(
        self, member: Member, is_near: bool, outposts: tuple[Array, Array] | None = None
    ) -> Chains | None:
        """The fit's own map is tried first if it `is_near` the posterior, and misses no tail.

        Some chains begin at the `outposts`: points in such tails, with their masses.
        """
        fitted = Fitted(self.target, member)
        if (pool := _best_draws(fitted, self.rng)) is None:
            return None
        walk = self._walk(fitted, pool.rows(np.arange(CHAINS)), _FIRST_STEP_SIZE)
        if is_near and outposts is None:
            return self._rounds(walk, _JUDGED)
        seen = Scored(pool.theta, pool.gradient)
        seen = self._widened(seen, *outposts) if outposts else seen
        learned = self._learned(seen, seen.points[:CHAINS], _FIRST_STEP_SIZE, 1)
        return self._rounds(learned or walk, _FIRST_ROUND)

    def from_draws(self, points: Array, effective_size: float) -> Chains | None:
        """Returns chains that begin among earlier draws, under maps that are learned from those."""
        ends = points[::-1][evenly(len(points), CHAINS)][::-1]
        walk = self._learned(self.scored(points), ends, _FIRST_STEP_SIZE, effective_size)
        return self._rounds(walk, _JUDGED) if walk else None

    def from_walk(self, walk: Walk) -> Chains | None:
        """Returns chains that go on from a walk under other maps, and learn their own anew.

        There are none if their first forecast is far too high.
        """
        seen, position = walk.lessons()
        learned = self._learned(seen, position.theta, _FIRST_STEP_SIZE, CHAINS)
        bar = _WITHOUT_LAYER * self.goal.effective_size
        return self._rounds(learned, _FIRST_ROUND, bar) if learned else None

    def scored(self, points: Array) -> Scored:
        """Returns as many of these draws as maps are learned from, with their gradients."""
        some = points[evenly(len(points), CHAINS * LESSONS)]
        return Scored(some, self.target.log_density_gradient(some)[1])

    def lesson(self, seen: Scored, near: Array, effective_size: float) -> Lesson:
        with self.target.probing(near):
            density = self.target.log_density_gradient
            return learn(density, seen, self.fixed, self.layout, effective_size, self.rng)

    def _widened(self, seen: Scored, outposts: Array, masses: Array) -> Scored:
        """With every few points replaced by one of the outposts."""
        count = len(seen.points[::_TO_AN_OUTPOST])
        far = outposts[self.rng.choice(len(masses), count, p=masses / masses.sum())]
        values, gradients = self.target.log_density_gradient(far)
        rows = _TO_AN_OUTPOST * np.flatnonzero(is_usable := np.isfinite(values))
        seen.points[rows], seen.gradients[rows] = far[is_usable], gradients[is_usable]
        return seen

    def _rounds(self, walk: Walk, length: int, first_bar: float = math.inf) -> Chains | None:
        """Returns the best round's chains, or none if the first forecast is over `first_bar`."""
        goal, was_rough = self.goal, False
        best: _Trial | None = None
        longest: _Trial | None = None  # of the rounds that were given up
        while True:
            # Retries lead chains deep into funnels of next to no mass, so they wait for a need.
            before, walk.retries, walk.doubts_walls = walk.position, was_rough, bool(self.fixed)
            walk.tune(min(length, _TUNING), self._may_go_on)
            walk.run((length - _TUNING) * walk.usual_steps, self._may_go_on)
            is_last = self._spent > _LEARNING_SHARE * self._budget
            if length >= _JUDGED and len(walk.draws):
                may_drop = bool(self.fixed) and not self.needs_layer
                must_finish = not (goal.may_hand_over or may_drop) and (is_last or was_rough)
                trial = self._extended(walk, must_finish)
                if best is None and first_bar < trial.cost < math.inf and not trial.is_measured:
                    return None
                is_last_chance = trial.cost and is_last and not goal.may_hand_over
                if may_drop and (trial.is_rough or is_last_chance):
                    # A fit's layer is measured near the centre. Further out it can be so wrong that
                    # no step is short enough to get past, whereas the learned maps level off.
                    logger.debug("dropped the fit's layer after %d gradients", self._spent)
                    free = self._replace(fixed=()).from_walk(walk)
                    if free or self.target.expiry:
                        return free or trial.chains
                    self = self._replace(
                        needs_layer=True, spent_before=self.target.gradient_evaluations
                    )
                    is_last = False
                is_rough = trial.is_rough  # then new maps and retries get one chance
                longest = _longer(longest, trial)
                if best and best.cost < trial.cost and best.is_measured:  # the old maps are better
                    trial = self._extended(best.walk, must_finish)
                    longest = _longer(longest, trial)
                best = trial
                if best.cost == 0 and longest and longest.has_seen_more_than(best):
                    return longest.chains  # or else a round could pass by missing a tail
                if best.cost == 0 or (was_rough if best.is_rough else is_last):
                    return best.chains
                was_rough |= is_rough
            if self.target.expiry or self._spent > self._budget:
                return best.chains if best else None
            drift = _drift(before, walk.position, self.layout)
            logger.debug(
                "round of %d: step size %.3f, duration %.1f, drift %.1f after %d gradients",
                length, walk.step_size, walk.duration, drift, self._spent,
            )  # fmt: skip
            seen, position = walk.lessons()
            learned = self._learned(seen, position.theta, walk.step_size, CHAINS * length / 4)
            walk, earlier = learned or self._walk(walk.latent, position, walk.step_size), walk
            if drift <= _DRIFT:
                earlier.pass_lessons_to(walk)
            length = length if drift > _DRIFT and not is_last else math.ceil(_GROWTH * length)

    def _extended(self, walk: Walk, must_finish: bool) -> _Trial:
        """Runs on for as long as the round is on course."""
        goal = self.goal
        while True:
            statistics = walk.draws.stacked()
            points = statistics.pop("theta")
            values = self.parameters(points)
            is_long_enough = len(walk.draws) >= goal.length and not self.target.expiry
            derived = partial(self.quantities.derive, points) if is_long_enough else None
            health = examine(
                values, derived, statistics, CHAINS, self.quantities, goal.effective_size
            )
            growth = health.growth_needed(goal.effective_size, goal.r_hat)
            growth = max(growth, goal.length / len(walk.draws))
            cost = (growth - 1) * walk.steps * CHAINS * STAGES
            logger.debug(
                "effective size %.0f, R-hat %.2f, %d divergent after %d gradients; %d more needed",
                health.effective_size, health.r_hat, walk.divergences, self._spent, cost,
            )  # fmt: skip
            self.report(self._spent, Forecast(health.effective_size, self._spent + cost))
            # A short run's failures are few, so they count only beyond chance.
            usual = DIVERGENT_SHARE[0] * CHAINS * walk.iterations
            allowed, is_doubted = usual + usual**0.5 + 1, self.fixed and not self.needs_layer
            at_an_edge = (
                max(_EDGE_BENEATH_LAYER * allowed, _FEWEST_AT_EDGE) if is_doubted else allowed
            )
            if walk.failures.count > at_an_edge and walk.failures.at_one_edge(points) > at_an_edge:
                health = health._replace(is_walled_in=True)
            trial = _Trial(walk, Chains(points, values, statistics, health), cost)
            is_rough = walk.divergences > allowed or health.stuck_chains or health.is_walled_in
            if self.target.expiry:
                return trial
            if not must_finish and (is_rough or not (cost or health.is_smooth)):
                return trial._replace(cost=math.inf)
            patience = max(_PATIENCE * self._spent, _CHEAP * goal.effective_size)
            # Retries run a chain at a time, which for a small model costs as much as a layer.
            is_dear = walk.retries and self.target.dimension <= SMALL
            of_nuts = _NUTS_SHARE * self._budget / (_COST_OF_A_LAYER if is_dear else 1)
            if not must_finish and cost > min(patience, of_nuts):
                return trial
            if (cost := min(cost, self._budget - self._spent)) <= 0:
                return trial._replace(cost=0)
            # The least of many noisy effective sizes is too low, so a long forecast is too long.
            steps = cost / CHAINS / STAGES
            walk.run(min(steps, (2 * steps + walk.steps / 3) / 3, 3 * walk.steps), self._may_go_on)

    @property
    def _spent(self) -> int:
        return self.target.gradient_evaluations - self.spent_before

    @property
    def _budget(self) -> float:
        """Returns the most gradients to spend. Dear ones give way to another method sooner."""
        is_dear = self.fixed and self.goal.may_hand_over
        return self.goal.most_gradients / (_COST_OF_A_LAYER if is_dear else 1)

    def _may_go_on(self) -> bool:
        self.report(self._spent, None)
        return not self.target.expiry

    def _walk(self, latent: Latent, position: Position, step: float, widest: float = 0) -> Walk:
        duration = _DURATION * max(widest, _USUAL_WIDTH)
        return Walk(latent, position, step, duration, self.goal.length, self.rng)

    def _learned(self, seen: Scored, starts: Array, step: float, size: float) -> Walk | None:
        """None if there is too little to learn from. `size` is a rough effective size."""
        try:
            layer, balance = self.lesson(seen, starts[:1], size)
            maps = [*self.fixed, *layer.parts, balance]
            latent = Learned(self.target, maps)
            position = latent.at(inverse(maps, starts))
            widest = inverse(maps[:-1], seen.at_most(_FOR_WIDTHS).points).std(axis=0).max()
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(position.log_weight + widest).all():
            return None
        return self._walk(latent, position, max(step, _LEAST_FIRST_STEP), widest)


def _best_draws(fitted: Fitted, rng: np.random.Generator) -> Position | None:
    """In an order drawn by weight: a chain from where q's tail is too long would stick there."""
    found: list[Position] = []
    for _ in range(_START_ATTEMPTS):
        found.append(fitted.at(rng.standard_normal((_CANDIDATES, fitted.size))))
        pool = Position(*map(np.concatenate, zip(*found, strict=True)))
        order = np.argsort(-(pool.log_weight + rng.gumbel(size=len(pool.theta))))
        if (usable := int(np.isfinite(pool.log_weight).sum())) >= CHAINS:
            return pool.rows(order[: max(int(_BEST_SHARE * usable), CHAINS)])
        found = [pool.rows(order[:usable])]
    return None


def _drift(before: Position, after: Position, layout: Layout) -> float:
    """How far the log density or a hyperparameter has moved in all chains, in sds between them."""
    columns = layout.hyperparameters()
    old, new = (np.column_stack([p.log_density, p.theta[:, columns]]) for p in (before, after))
    sds = np.sqrt((old.var(axis=0, ddof=1) + new.var(axis=0, ddof=1)) / 2)
    return float(np.nan_to_num(np.abs((new - old).mean(axis=0)) / sds).max())
