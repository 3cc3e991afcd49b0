"""One refit without some observations, and those observations' predictive densities."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.checking.predictive import Predictive, efficiency_of, predictive
from stanvi.checking.subject import correction
from stanvi.methods.options import Options
from stanvi.methods.redrawing import redrawn
from stanvi.methods.refining import go_on_from
from stanvi.methods.variational import run_fit
from stanvi.results.records import FitRecord
from stanvi.results.warming import Warm
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.recipe import Recipe
from stanvi.support.weights.bridge import Estimate, log_mean, relative_variance
from stanvi.terms.holding_out import HELD, held_data

_DRAWS, _MOST_DRAWS, _MOST_VALUES = 1000, 16_000, 2**24
_CHAINS = {"draws": 4000, "effective_size": 400, "exact": True}
# A refit's Monte Carlo error in elpd: more draws are made beyond the first, and it is doubted
# beyond the second. Each observation adds to both, as it does to the score's own standard error.
_WANTED_NOISE, _MOST_NOISE, _NOISE_OF_EACH = 0.1, 0.5, 0.02
# An observation whose density has this error rests on some 15 draws. So many get a fit each.
_SURPRISING, _MOST_SURPRISES = 0.25, 3
_MENDABLE = 0.35  # a fit's estimated error, beyond which it may miss what weights can't show


class Job(NamedTuple):
    recipe: Recipe  # of the program that holds terms out
    is_held: AnyArray
    warm: Warm | None
    seed: int
    may_sample: bool
    is_near: bool  # the fit to all the data is good, and so a refit may well be


class Refit(NamedTuple):
    found: Predictive  # in the order of the held observations
    method: str
    verdict: str
    message: str


def refit(job: Job) -> Refit:
    model, count = _without(job, job.is_held), int(job.is_held.sum())
    wanted, most = np.hypot([_WANTED_NOISE, _MOST_NOISE], _NOISE_OF_EACH * np.sqrt(count))
    # A rough fit will mostly do, as its draws are weighted.
    for is_rough in (True, False):
        fit = _fit(job, model, is_rough)
        made = _from_fit(job, fit, model, wanted)
        if made.verdict == "good" or not job.warm or (job.may_sample and not job.is_near):
            break
    if job.may_sample and made.verdict != "good":
        result = go_on_from(fit, model, _options(job, model), _CHAINS)[0]
        if (own := result.diagnostics).ending == "interrupted":
            raise KeyboardInterrupt
        if result.has_chains:
            terms = result.table.variable(HELD)
            found = predictive(terms, None, efficiency_of(terms, result.table.chains))
            made = Refit(found, result.method, own.verdict, own.message)
    if made.verdict == "good" and not made.found.noise <= most:
        message = (
            "Few of its draws can predict what was held out, which leaves a Monte Carlo error of "
            f"at least {made.found.noise:.1f}. Its score is likely too low."
        )
        return made._replace(verdict="approximate", message=message)
    return made


def _without(job: Job, is_held: AnyArray) -> Loaded:
    return load(replace(job.recipe, data=job.recipe.data | held_data(is_held)))


def _options(job: Job, model: Loaded) -> Options:
    assert model.program
    kept = [*model.program.declared_in("parameters"), HELD]
    return Options(job.seed, _DRAWS, variables=kept, threads=1, progress=False)


def _fit(job: Job, model: Loaded, is_rough: bool) -> FitRecord:
    warm = job.warm and replace(job.warm, is_rough=is_rough)
    options = replace(_options(job, model), inits=warm)
    fit = run_fit(model, options, hands_over=job.may_sample, weighs=True)[0]
    if fit.diagnostics.ending == "interrupted":
        raise KeyboardInterrupt
    return fit


def _from_fit(job: Job, fit: FitRecord, model: Loaded, wanted: float) -> Refit:
    """Importance weights make it exact where they hold. Elsewhere the fit's verdict stands."""
    terms, log_weights, verdict = (
        fit.table.variable(HELD),
        _log_weights(fit),
        fit.diagnostics.verdict,
    )
    most, rng = min(_MOST_DRAWS, _MOST_VALUES // terms.shape[1]), np.random.default_rng(job.seed)
    ratios: dict[int, Estimate | None] = {}
    while True:
        smoothed = correction(fit, log_weights) if verdict != "unreliable" else None
        weights = smoothed.weights if smoothed else None
        errors = predictive(terms, weights).errors
        surprises = np.argsort(-errors)[: (errors > _SURPRISING).sum()].tolist()
        for place in surprises if smoothed and not fit.modes else ():
            if place not in ratios and len(ratios) < _MOST_SURPRISES:
                ratios[place] = _by_evidence(job, place, _evidence(log_weights))
        found = predictive(terms, weights, known={p: own for p, own in ratios.items() if own})
        more = min(np.nan_to_num((found.noise / wanted) ** 2) * len(terms), most) - len(terms)
        if not (smoothed or verdict == "good") or more < len(terms) / 2:
            break
        again = redrawn(fit, model, int(more), [HELD], rng)[0]
        terms = np.vstack([terms, again.table.variable(HELD)])
        log_weights = np.append(log_weights, _log_weights(again))
    if smoothed is None or fit.diagnostics.estimated_error > _MENDABLE:
        return Refit(found, "weighted" if smoothed else "variational", verdict, fit.doubts.reason)
    message = f"Its draws were weighted, to an effective size of {smoothed.effective_size:,.0f}."
    return Refit(found, "weighted", "good", message)


def _by_evidence(job: Job, place: int, without: Estimate) -> Estimate | None:
    """One observation's density, as the ratio of the evidence with it to that without. For an
    outlier, all that density comes from a tail which draws without it never reach."""
    is_held = job.is_held.copy()
    is_held.flat[np.flatnonzero(is_held)[place]] = False
    other = job._replace(seed=job.seed + 1 + place)
    fit = _fit(other, _without(job, is_held), is_rough=True)
    if (
        fit.diagnostics.verdict == "unreliable"
        or fit.modes
        or not correction(fit, _log_weights(fit))
    ):
        return None
    value, se = _evidence(_log_weights(fit))
    return Estimate(value - without.value, float(np.hypot(se, without.se)))


def _evidence(log_weights: Array) -> Estimate:
    se = np.sqrt(relative_variance(log_weights) / len(log_weights))
    return Estimate(log_mean(log_weights), float(se))


def _log_weights(fit: FitRecord) -> Array:
    return fit.statistics["log_p"] - fit.statistics["log_q"]
