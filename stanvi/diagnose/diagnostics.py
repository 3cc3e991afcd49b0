"""What is measured of every fit."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes import count_modes
from stanvi.diagnose.reweighted import reweighted
from stanvi.diagnose.shortfall import estimate_shortfall
from stanvi.diagnose.verdict import Evidence, judge
from stanvi.optimize.settings import Outcome
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.weights.psis import smooth
from stanvi.support.html import Judged

_HOPELESS_SPREAD = 3.0  # the sd of log weights that have only a handful of effective draws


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

    def parameters(self) -> tuple[Array, list[str]] | None: ...


class Doubts(NamedTuple):
    reason: str  # the message, without its advice
    names: list[str]  # the parameters that seem furthest off, with the worst first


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
        How many separate modes were found.
    steps, gradient_evaluations, density_evaluations, seconds
        The cost.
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


def diagnose(
    target: MeteredTarget,
    outcome: Outcome,
    drawn: Drawn,
    names: list[str],
    restricted: bool,
    rng: np.random.Generator,
) -> tuple[Diagnostics, Doubts]:
    """`names` are those of the coordinates, as the user declared them."""
    member, log_weights = outcome.member, drawn.log_weights
    spread = float(np.ptp(np.quantile(log_weights, [0.16, 0.84]))) / 2 if len(log_weights) else 0.0
    is_given_up = outcome.ending == "handed_over"  # and so is not worth many evaluations
    shortfall = estimate_shortfall(target, member, spread, rng, is_given_up)
    modes = count_modes(target, member, outcome.starts, rng)
    evidence = Evidence(
        outcome.ending,
        outcome.moving_most,
        modes,
        drawn.rejected_share,
        shortfall,
        names,
        restricted,
    )
    verdict = judge(evidence)
    if verdict.is_open and spread < _HOPELESS_SPREAD and not (target.expiry or is_given_up):
        drawn.complete(target.deadline)
    log_weights = drawn.log_weights[np.isfinite(drawn.log_weights)]
    smoothed, count = smooth(log_weights), len(log_weights)
    if drawn.is_complete:
        verdict = judge(evidence := evidence._replace(smoothed=smoothed))
        if verdict.is_open and member.drivers and not target.expiry:
            found = reweighted(drawn.log_weights, drawn.parameters)
            verdict = judge(evidence._replace(reweighted=found))
    diagnostics = Diagnostics(
        verdict=verdict.word,
        message=f"{verdict.reason} {verdict.advice}".strip(),
        estimated_error=verdict.estimated_error,
        ending=outcome.ending,
        converged=outcome.ending == "converged",
        elbo=float(log_weights.mean()) if count else -np.inf,
        elbo_se=float(log_weights.std() / np.sqrt(count)) if count else np.inf,
        pareto_k=smoothed.k,
        importance_ess=smoothed.effective_size * drawn.size / max(count, 1),
        rejected_share=drawn.rejected_share,
        modes=modes,
        steps=len(outcome.trace),
        gradient_evaluations=target.gradient_evaluations,
        density_evaluations=target.density_evaluations + drawn.evaluations,
        seconds=0.0,
        elbo_trace=outcome.trace,
    )
    return diagnostics, Doubts(verdict.reason, verdict.doubted)
