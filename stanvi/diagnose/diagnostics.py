"""What is measured of every fit."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.jumps import PAIRS, find_jump
from stanvi.diagnose.modes.masses import SLIGHT_MASS, count_modes
from stanvi.diagnose.modes.search import Explored
from stanvi.diagnose.quantities import Quantities, about_focus
from stanvi.diagnose.reweighted import reweighted
from stanvi.diagnose.scene import Scene
from stanvi.diagnose.shortfall import Shortfall, estimate_shortfall
from stanvi.diagnose.tails import Tail, bulk_of, missed_tails, tail_error
from stanvi.diagnose.verdict import GOOD, Evidence, judge
from stanvi.support.html import Judged
from stanvi.support.stages import Stage
from stanvi.support.weights.bridge import relative_variance
from stanvi.support.weights.psis import smooth
from stanvi.target import MeteredTarget

_HOPELESS_SPREAD = 3.0  # the sd of log weights that have only a handful of effective draws
_MOST_ORDERED = 1000  # draws, among which the extreme ones are made again
_EVEN = 0.05  # such an sd leaves no room for a jump that matters
_WILD_ELBO = 10  # a standard error, in those sds; it takes draws where the density is all but zero


class Drawn(Protocol):
    """A fit's draws. At first, only some may have been weighed."""

    rejected_share: float
    evaluations: int

    @property
    def size(self) -> int: ...

    @property
    def is_complete(self) -> bool: ...

    @property
    def log_weights(self) -> Array: ...

    def complete(self, deadline: float) -> None: ...

    def points(self, rows: AnyArray) -> Array: ...

    def judged(self, quantities: Quantities) -> tuple[Array, list[str]] | None: ...


class Doubts(NamedTuple):
    reason: str  # the message, without its advice
    names: list[str]  # the parameters that seem furthest off, with the worst first
    jump: str | None = None  # one in which the density jumps


@dataclass(frozen=True)
class Diagnostics(Judged):
    """How far to trust a fit.

    Attributes
    ----------
    verdict, message
        ``"good"``, ``"approximate"`` or ``"unreliable"``; and why, with what to do next.
    estimated_error
        Of the worst marginal, in standard deviations. It is rough.
    converged, ending
        `ending` is ``"converged"``, ``"max_steps"``, ``"timeout"``, ``"interrupted"``,
        ``"runaway"`` or ``"unstable"``; or ``"handed_over"``, where `sample` went on with chains.
    elbo, elbo_se, elbo_trace
        The lower bound, its standard error, and each step's estimate of it.
    pareto_k, importance_ess
        The tail index of the importance weights, and their effective size.
    rejected_share
        Of the draws: those that the model rejected, and that were replaced.
    modes
        How many separate modes were found, with those that only relabel another.
    steps, gradient_evaluations, density_evaluations, seconds
        The cost.
    stages
        What was done and decided. Each has `what`, `gradients`, `densities` and `seconds`.
    judged, focus
        The variables that the verdict covers, with ``"lp__"`` for the log density; and the same
        again if they were chosen by `focus`, or else none.
    """

    verdict: str
    message: str
    estimated_error: float
    converged: bool
    ending: str
    elbo: float
    elbo_se: float
    pareto_k: float
    importance_ess: float
    rejected_share: float
    modes: int
    steps: int
    gradient_evaluations: int
    density_evaluations: int
    seconds: float = field(compare=False)
    elbo_trace: Array = field(repr=False, compare=False)
    stages: tuple[Stage, ...] = field(default=(), repr=False, compare=False)
    judged: tuple[str, ...] = field(default=(), repr=False)
    focus: tuple[str, ...] = field(default=(), repr=False)


def diagnose(
    scene: Scene,
    explored: Explored,
    drawn: Drawn,
    quantities: Quantities,
    names: list[str],
    restricted: bool,
) -> tuple[Diagnostics, Doubts]:
    """`names` are those of the coordinates, as the user declared them."""
    target, spread = scene.target, _spread(drawn.log_weights)
    evidence = _evidence(scene, explored, drawn, quantities, names, restricted)
    verdict = judge(evidence)
    is_given_up = target.expiry or evidence.ending == "handed_over"
    if verdict.is_open and spread < _HOPELESS_SPREAD and not is_given_up:
        drawn.complete(target.deadline)
    log_weights = drawn.log_weights[np.isfinite(drawn.log_weights)]
    smoothed, count = smooth(log_weights), len(log_weights)
    elbo_se = float(log_weights.std() / np.sqrt(count)) if count else np.inf
    if evidence.ending == "converged" and count and elbo_se > _WILD_ELBO * max(spread, 1):
        evidence = evidence._replace(ending="unstable")
    if drawn.is_complete:
        verdict = judge(evidence := evidence._replace(smoothed=smoothed))
        may_lift = bool(explored.distribution.drivers) or evidence.jump is not None
        may_lift |= not judge(evidence.of_coordinates()).is_open
        is_thorough = verdict.is_open and may_lift
        # No expectation moves by more sds than the weights' own sd.
        may_move = count and relative_variance(log_weights) > GOOD**2
        if (is_thorough or may_move) and evidence.ending == "converged":
            found = reweighted(drawn.log_weights, partial(drawn.judged, quantities), is_thorough)
            evidence = evidence._replace(reweighted=found)
    verdict, trace = judge(evidence), explored.parts[0].outcome.trace
    target.note(f"Made the draws, and judged the fit {verdict.word}", drawn.evaluations)
    reason = f"{verdict.reason} {about_focus(quantities.focus)}".strip()
    diagnostics = Diagnostics(
        verdict=verdict.word,
        message=f"{reason} {verdict.advice}".strip(),
        estimated_error=verdict.estimated_error,
        ending=evidence.ending,
        converged=evidence.ending == "converged",
        elbo=float(log_weights.mean()) if count else -np.inf,
        elbo_se=elbo_se,
        pareto_k=smoothed.k,
        importance_ess=smoothed.effective_size * drawn.size / max(count, 1),
        rejected_share=drawn.rejected_share,
        modes=count_modes(explored.modes, explored.unweighed),
        steps=len(trace),
        gradient_evaluations=target.gradient_evaluations,
        density_evaluations=target.density_evaluations + drawn.evaluations,
        seconds=0.0,
        elbo_trace=np.array(trace),
        stages=target.ledger.stages,
        judged=quantities.names,
        focus=quantities.focus,
    )
    jump = None if evidence.jump is None else names[evidence.jump]
    return diagnostics, Doubts(reason, verdict.doubted, jump)


def _evidence(
    scene: Scene,
    explored: Explored,
    drawn: Drawn,
    quantities: Quantities,
    names: list[str],
    restricted: bool,
) -> Evidence:
    """That of each mode's fit, in proportion to its mass."""
    target, masses = scene.target, explored.masses
    shortfalls, tails = list[Shortfall](), list[Tail]()
    for (outcome, ridges, mode, log_weights), mass in zip(explored.parts, masses, strict=True):
        member, spread = (
            outcome.member,
            _spread(log_weights if len(masses) > 1 else drawn.log_weights),
        )
        is_rough = outcome.ending == "handed_over" or mass < SLIGHT_MASS
        with target.confined(mode.cell if mode else None):
            shortfalls.append(
                estimate_shortfall(target, member, quantities, spread, scene.rng, is_rough)
            )
            # This runs even when time is up, or a fit could pass by not being checked.
            found = missed_tails(scene, member, quantities, ridges)
            tails += [tail._replace(masses=mass * tail.masses) for tail in found]
    outcomes = [part.outcome for part in explored.parts[: max((masses >= SLIGHT_MASS).sum(), 1)]]
    worst = next((own for own in outcomes if own.ending != "converged"), outcomes[0])
    bulk = bulk_of(scene, explored.distribution, quantities) if tails else np.zeros((0, 0))
    return Evidence(
        worst.ending,
        worst.moving_most,
        explored.modes,
        explored.unweighed,
        drawn.rejected_share,
        Shortfall(*(masses @ np.array(each) for each in zip(*shortfalls, strict=True))),
        names,
        quantities.further_labels,
        restricted,
        tail_error(tails, bulk),
        None if target.expiry and worst.ending != "converged" else _jump(target, drawn),
        max(own.pilot_error for own in outcomes),
    )


def _jump(target: MeteredTarget, drawn: Drawn) -> int | None:
    log_weights = drawn.log_weights
    if len(log_weights) < 2 * PAIRS or log_weights.std() < _EVEN:
        return None
    order = np.argsort(log_weights[:_MOST_ORDERED])
    return find_jump(target, *np.split(drawn.points(np.append(order[:PAIRS], order[-PAIRS:])), 2))


def _spread(log_weights: Array) -> float:
    """Their sd, as their quantiles have it."""
    finite = log_weights[np.isfinite(log_weights)]
    return float(np.ptp(np.quantile(finite, [0.16, 0.84]))) / 2 if len(finite) else 0.0
