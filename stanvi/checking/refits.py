"""Refits without some observations, and those observations' predictive densities."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.checking.predictive import Predictive, efficiency_of, predictive
from stanvi.checking.subject import Subject, correction
from stanvi.errors import StanVIError
from stanvi.methods.executing import Interrupted, run_all
from stanvi.methods.options import Options
from stanvi.methods.redrawing import redrawn
from stanvi.methods.refining import go_on_from
from stanvi.methods.variational import run_fit
from stanvi.methods.warming import Warm, warm_from
from stanvi.results.records import FitRecord
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.recipe import Recipe
from stanvi.stan.threads import usable_cores
from stanvi.support.progress import counting_bar
from stanvi.terms.holding_out import HELD, held_data, holding_out
from stanvi.terms.rewriting import program_of, recipe_for

_DRAWS, _MOST_DRAWS, _MOST_VALUES = 1000, 16_000, 2**24
_EFFECTIVE_SIZE = 400  # of a refit's chains
# A refit's Monte Carlo error in elpd: more draws are made beyond the first, and it is doubted
# beyond the second. Each observation adds to both, as it does to the score's own standard error.
_WANTED_NOISE, _MOST_NOISE, _NOISE_OF_EACH = 0.1, 0.5, 0.02
_WORKERS_PAY = 4.0  # seconds of work, which starting the processes would otherwise outlast


class _Job(NamedTuple):
    recipe: Recipe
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


def refits(
    subject: Subject, name: str, held: Sequence[AnyArray], executor: Any, progress: bool | None
) -> list[Refit]:
    """One for each mask of the log likelihood's shape."""
    program = program_of(subject.model, "cross-validation")
    recipe, warm = (
        recipe_for(subject.model, holding_out(program, name)),
        warm_from(subject.fit),
    )
    hopes = subject.may_sample, subject.fit.diagnostics.verdict == "good"
    jobs = [_Job(recipe, own, warm, subject.seed(), *hopes) for own in held]
    results: list[Refit | BaseException] = []
    with counting_bar(progress, f"Refitting {program.name}", len(jobs)) as tick:
        # The first is made here. It shows any fault of the program at once, compiles it if that is
        # needed, and tells whether other processes would pay.
        began = time.monotonic()
        while executor is None and len(results) < len(jobs):
            job = jobs[len(results)]
            try:
                results.append(_refit(job))
            except StanVIError as error:
                if not results:
                    raise
                results.append(error)
            tick()
            left = (time.monotonic() - began) * (len(jobs) / len(results) - 1)
            if left > _WORKERS_PAY and min(usable_cores(), len(jobs) - len(results)) > 1:
                break
        if rest := jobs[len(results) :]:
            results += run_all(_refit, rest, executor, tick)
    if any(isinstance(own, Interrupted) for own in results):
        raise KeyboardInterrupt
    return [
        _failed(own, int(job.is_held.sum())) if isinstance(own, BaseException) else own
        for job, own in zip(jobs, results, strict=True)
    ]


def _failed(error: BaseException, count: int) -> Refit:
    found = Predictive(np.full(count, np.nan), np.full(count, np.nan), np.nan)
    return Refit(found, "failed", "unreliable", f"It failed: {error}")


def _refit(job: _Job) -> Refit:
    model = load(replace(job.recipe, data=job.recipe.data | held_data(job.is_held)))
    kept = [*model.running.declared_in("parameters"), HELD] if model.running else None
    options = Options(job.seed, _DRAWS, variables=kept, threads=1, progress=False)
    count, rng = int(job.is_held.sum()), np.random.default_rng(job.seed)
    wanted, most = np.hypot([_WANTED_NOISE, _MOST_NOISE], _NOISE_OF_EACH * np.sqrt(count))
    # A rough fit will mostly do, as its draws are weighted.
    for warm in (replace(job.warm, is_rough=True), job.warm) if job.warm else (None,):
        fit = run_fit(model, replace(options, inits=warm), hands_over=job.may_sample)[0]
        _check_ending(fit.diagnostics.ending)
        refit = _from_fit(fit, model, wanted, rng)
        if refit.verdict == "good" or (job.may_sample and not job.is_near):
            break
    if job.may_sample and refit.verdict != "good":
        further = {"draws": 4 * _DRAWS, "effective_size": _EFFECTIVE_SIZE, "exact": True}
        result = go_on_from(fit, model, options, further)[0]
        _check_ending(result.diagnostics.ending)
        if result.has_chains:
            terms, own = result.table.variable(HELD), result.diagnostics
            found = predictive(terms, None, efficiency_of(terms, result.table.chains))
            refit = Refit(found, result.method, own.verdict, own.message)
    if refit.verdict == "good" and not refit.found.noise <= most:
        message = (
            "Few of its draws can predict what was held out, which leaves a Monte Carlo error of "
            f"at least {refit.found.noise:.1f}. Its score is likely too low."
        )
        return refit._replace(verdict="approximate", message=message)
    return refit


def _from_fit(fit: FitRecord, model: Loaded, wanted: float, rng: np.random.Generator) -> Refit:
    """Importance weights make it exact where they hold. Elsewhere the fit's verdict stands."""
    own, terms, log_weights = fit.diagnostics, fit.table.variable(HELD), _log_weights(fit)
    is_sound = own.converged and own.modes == 1
    most = min(_MOST_DRAWS, _MOST_VALUES // terms.shape[1])
    while True:
        weights = correction(log_weights) if is_sound else None
        found = predictive(terms, weights.weights if weights else None)
        is_usable = weights is not None or own.verdict == "good"
        more = min(np.nan_to_num((found.noise / wanted) ** 2) * len(terms), most) - len(terms)
        if not is_usable or more < len(terms) / 2:
            break
        again = redrawn(fit, model, int(more), [HELD], rng)[0]
        terms = np.vstack([terms, again.table.variable(HELD)])
        log_weights = np.append(log_weights, _log_weights(again))
    if weights and own.verdict != "unreliable":
        message = f"Its draws were weighted, to an effective size of {weights.effective_size:,.0f}."
        return Refit(found, "weighted", "good", message)
    return Refit(found, "weighted" if weights else "variational", own.verdict, fit.doubts.reason)


def _log_weights(fit: FitRecord) -> Array:
    return fit.statistics["log_p"] - fit.statistics["log_q"]


def _check_ending(ending: str) -> None:
    if ending == "interrupted":
        raise KeyboardInterrupt
