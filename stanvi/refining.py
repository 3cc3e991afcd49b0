"""From a fit to a `Posterior`: as far up the ladder as it needs, and the verdict on the draws."""

import math
import time

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.verdict import several_modes, without_advice
from stanvi.ladder import FEWEST_JUDGED, Ladder, Request
from stanvi.reference.measures import marginal_errors
from stanvi.refine.verdict import judge_chains
from stanvi.results.fit import Fit
from stanvi.results.posterior import Posterior, PosteriorDiagnostics
from stanvi.stan.language.names import bracketed
from stanvi.stan.model import Model

_CUT_SHORT = {"timeout": "It reached its timeout.", "interrupted": "It was interrupted."}


def climb(fit: Fit, model: Model, request: Request) -> tuple[Posterior, list[str]]:
    """The result, and what the user must be warned of."""
    began, found = time.perf_counter(), fit.diagnostics
    ladder, rung = Ladder(fit, model, request), None
    # No sampler can mend an improper posterior, and NUTS would take long to fail.
    if (request.exact or found.verdict != "good") and found.ending != "runaway":
        rung = ladder.best_rung()
    seconds = found.seconds + time.perf_counter() - began
    costs = found.gradient_evaluations + ladder.gradients, seconds
    if rung is None:
        if found.verdict == "good" and request.exact:
            ladder.notes.append(f"{_why_no_chains(ladder.ending)} These are the fit's draws.")
        return without_chains(fit, request.seed, ladder.ending, *costs), ladder.notes
    names = [bracketed(column) for column in model._backend.columns]
    verdict, message = judge_chains(rung.health, request.effective_size, names)
    if found.modes > 1:
        verdict, message = "unreliable", several_modes(found.modes)
    elif verdict != "good" and ladder.ending in _CUT_SHORT:
        message = f"{_CUT_SHORT[ladder.ending]} {message.partition('. ')[0]}."
    health, fit_error = rung.health, _worst_error(fit, model, rung.parameters, request.seed)
    mixing = health.effective_size, health.r_hat, health.divergences, health.stuck_chains
    diagnostics = PosteriorDiagnostics(verdict, message, ladder.ending, fit_error, *mixing, *costs)
    result = Posterior(rung.table, rung.statistics, rung.method, fit, diagnostics, request.seed)
    return result, ladder.notes


def without_chains(fit: Fit, seed: int, ending: str, gradients: int, seconds: float) -> Posterior:
    """The fit's own draws, under its own verdict."""
    found, resampled = fit.diagnostics, fit.info.resampled
    message = found.message
    if found.verdict != "good" and found.ending not in ("runaway", ending):
        message = f"{_why_no_chains(ending)} These are the fit's draws. {without_advice(message)}"
    size = min(len(fit._table.values), found.importance_ess if resampled else math.inf)
    diagnostics = PosteriorDiagnostics(
        found.verdict, message, ending, None, float(size), None, 0, 0, gradients, seconds
    )
    method = "resampled" if resampled else "variational"
    return Posterior(fit._table, fit._statistics, method, fit, diagnostics, seed)


def _why_no_chains(ending: str) -> str:
    return _CUT_SHORT.get(ending, "No sampler could start from the fit.")


def _worst_error(fit: Fit, model: Model, exact: Array, seed: int) -> float:
    """Over the parameters block. A fit that has kept too little is drawn from again."""
    table, backend, count = fit._table, model._backend, exact.shape[1]
    own = table.values[:, :count]
    if len(own) < FEWEST_JUDGED or table.columns[:count] != backend.columns[:count]:
        with np.errstate(all="ignore"):
            own = backend.parameters(fit.approximation.sample(FEWEST_JUDGED, seed))
    return float(np.nan_to_num(marginal_errors(own, exact)["error"], posinf=np.inf).max())
