"""What is measured of every fit."""

from dataclasses import dataclass, field

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes import count_modes
from stanvi.diagnose.reweighted import reweighted
from stanvi.diagnose.shortfall import estimate_shortfall
from stanvi.diagnose.verdict import Evidence, judge
from stanvi.optimize.settings import Outcome
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.weights.psis import smooth
from stanvi.results.drawing import Sample
from stanvi.stan.backend import Backend
from stanvi.stan.language.names import as_declared


@dataclass(frozen=True)
class Diagnostics:
    """How far to trust a fit. `verdict` and `message` sum up the rest."""

    verdict: str  # "good", "approximate" or "unreliable"
    message: str  # why, and what to do next
    estimated_error: float  # of the worst marginal, in standard deviations
    converged: bool
    ending: str  # "converged", "max_steps", "timeout", "interrupted", "runaway" or "unstable"
    elbo: float
    elbo_se: float
    pareto_k: float
    importance_ess: float
    rejected_share: float
    modes: int
    steps: int
    gradient_evaluations: int
    density_evaluations: int  # without a gradient: mostly one for each draw
    seconds: float = field(compare=False)
    elbo_trace: Array = field(repr=False, compare=False)


def diagnose(
    target: MeteredTarget,
    outcome: Outcome,
    sample: Sample,
    backend: Backend,
    restricted: bool,
    rng: np.random.Generator,
) -> Diagnostics:
    log_weights = sample.log_p - sample.log_q
    smoothed, count = smooth(log_weights), len(log_weights)
    spread = float(np.ptp(np.quantile(log_weights, [0.16, 0.84]))) / 2 if count else 0.0
    evidence = Evidence(
        ending=outcome.ending,
        restless=outcome.restless,
        modes=count_modes(target, outcome.member, outcome.starts, rng),
        rejected_share=sample.rejected_share,
        smoothed=smoothed,
        shortfall=estimate_shortfall(target, outcome.member, spread, rng),
        names=as_declared(backend.coordinates, backend.columns[: backend.parameter_count]),
        reweighted=lambda: reweighted(backend, sample) if outcome.member.drivers else None,
        restricted=restricted,
    )
    verdict = judge(evidence)
    return Diagnostics(
        verdict=verdict.word,
        message=verdict.message,
        estimated_error=verdict.estimated_error,
        ending=outcome.ending,
        converged=outcome.ending == "converged",
        elbo=float(log_weights.mean()) if count else -np.inf,
        elbo_se=float(log_weights.std() / np.sqrt(count)) if count else np.inf,
        pareto_k=smoothed.k,
        importance_ess=smoothed.effective_size * len(sample.table.values) / max(count, 1),
        rejected_share=sample.rejected_share,
        modes=evidence.modes,
        steps=len(outcome.trace),
        gradient_evaluations=target.gradient_evaluations,
        density_evaluations=target.density_evaluations + sample.evaluations,
        seconds=0.0,
        elbo_trace=outcome.trace,
    )
