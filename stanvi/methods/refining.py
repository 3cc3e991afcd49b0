"""From a fit to the result of `sample`: as far up the ladder as it needs, and then the verdict."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.diagnostics import Diagnostics
from stanvi.diagnose.modes.masses import count_modes
from stanvi.diagnose.verdict import (
    VERDICTS,
    about_modes,
    jumps_in,
    long_tail,
    mass_error,
    unsure_masses,
    unweighed_modes,
    word_for,
)
from stanvi.errors import StanVIError, as_list, whole_number
from stanvi.family.mixture import Mixture
from stanvi.methods.ladder import FEWEST_JUDGED, Ladder, Request, Rung
from stanvi.methods.options import Options, check_seed, check_threads, check_timeout
from stanvi.methods.redrawing import redrawn
from stanvi.methods.variational import run_fit
from stanvi.refine.chains import Chains
from stanvi.refine.health import examine
from stanvi.refine.verdict import judge_chains
from stanvi.refine.walk import CHAINS
from stanvi.results.drawing.sample import DIAGNOSTIC_DRAWS
from stanvi.results.measures import worst_error
from stanvi.results.records import FitRecord, PosteriorDiagnostics, PosteriorRecord, Record
from stanvi.stan.backend import unconstrained
from stanvi.stan.language.names import as_declared, bracketed
from stanvi.stan.loaded import Loaded, Variables
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.stages import Stage

EFFECTIVE_SIZE = 600  # which leaves a worst error of 0.05 to 0.1 sd from noise alone
SAMPLE_DEFAULTS: dict[str, Any] = {"draws": None, "effective_size": EFFECTIVE_SIZE, "exact": False}
_FEWEST_CONTINUED = 200  # draws
_CUT_SHORT = {"timeout": "It reached its timeout.", "interrupted": "It was interrupted."}
_Costs = tuple[int, float, tuple[Stage, ...]]  # the gradients, the seconds, and where they went
_Noted = tuple[PosteriorRecord, list[str]]  # with what the user must be warned of


def request_for(
    options: Options, draws: Any, effective_size: Any, exact: Any, usual_draws: int = Options.draws
) -> Request:
    size = whole_number("effective_size", effective_size, 1)
    if not isinstance(exact, bool):
        raise StanVIError(f"exact must be True or False, not {exact!r}")
    return Request(
        check_seed(options.seed),
        max(usual_draws, 2 * size) if draws is None else whole_number("draws", draws, 1),
        size,
        exact,
        options.variables,
        check_timeout(options.timeout),
        check_threads(options.threads),
        options.progress,
    )


def run_sample(model: Loaded, options: Options, request: Request) -> _Noted:
    began = time.monotonic()
    own = replace(options, seed=request.seed, draws=request.draws)
    result, notes = _fit_and_climb(model, own, request, hands_over=not options.shapes_the_fit)
    fit, left = result.fit, request.timeout and request.timeout - (time.monotonic() - began)
    # Only a fit that is seen through can weigh the modes that the chains have found.
    is_worth_more = fit.unweighed and fit.diagnostics.ending == "handed_over"
    if is_worth_more and result.diagnostics.ending == "finished" and (left is None or left > 0):
        own, spent = replace(own, timeout=left), result.diagnostics
        again, more = _fit_and_climb(model, own, replace(request, timeout=left), hands_over=False)
        if again.has_chains or again.diagnostics.verdict == "good":
            result, notes = again, more
        gradients = spent.gradient_evaluations + again.diagnostics.gradient_evaluations
        seconds = spent.seconds + again.diagnostics.seconds
        stages = spent.stages + again.diagnostics.stages
        found = replace(
            result.diagnostics, gradient_evaluations=gradients, seconds=seconds, stages=stages
        )
        result = replace(result, diagnostics=found)
    return result, notes + result.warnings()


def _fit_and_climb(model: Loaded, options: Options, request: Request, hands_over: bool) -> _Noted:
    began = time.monotonic()
    fit, notes = run_fit(model, options, hands_over, weighs=True)
    found, later = fit.diagnostics, list[str]()
    if found.ending in _CUT_SHORT:
        result = _as_it_is(fit, request.seed, found.ending, _costs_of(found))
    else:
        left = request.timeout and request.timeout - (time.monotonic() - began)
        result, later = _climb(fit, model, replace(request, timeout=left))
    return result, ([] if result.has_chains else notes) + later


def go_on_from(fit: FitRecord, model: Loaded, options: Options, further: dict[str, Any]) -> _Noted:
    """The fit is taken as it is, unless an option asks for another."""
    if _asks_for_another_fit(options):
        options = replace(options, inits=fit if options.inits is None else options.inits)
        return run_sample(model, options, request_for(options, **further))
    _check_is_original(fit)
    own, request = fit.table, request_for(options, **further, usual_draws=len(fit.table.values))
    kept = list(own.variables) if request.variables is None else request.variables
    result, notes = _climb(fit, model, replace(request, variables=kept))
    is_as_asked = (len(own.values), set(own.variables)) == (request.draws, set(as_list(kept)))
    if not (result.has_chains or is_as_asked):
        again, more = redrawn(fit, model, request.draws, kept, np.random.default_rng(request.seed))
        found, notes = result.diagnostics, notes + more
        result = _as_it_is(again, request.seed, found.ending, _costs_of(found))
    return result, notes + result.warnings()


def falls_short(earlier: PosteriorRecord, options: Options, effective_size: Any) -> bool:
    """Whether it has chains that need only be run on."""
    is_short = earlier.diagnostics.effective_size < whole_number(
        "effective_size", effective_size, 1
    )
    return is_short and earlier.has_chains and not _asks_for_another_fit(options)


def run_on(
    earlier: PosteriorRecord, model: Loaded, options: Options, further: dict[str, Any]
) -> _Noted:
    _check_is_original(earlier)
    request = replace(request_for(options, **further), exact=True)
    result, notes = _climb(earlier.fit, model, request, earlier)
    return result, notes + result.warnings()


def _check_is_original(record: Record) -> None:
    if record.predictor:
        raise StanVIError(
            "these draws were recomputed for other data or another program; refine the original "
            "fit, and then call generate_quantities on the result"
        )


def variables_needed(fit: FitRecord, options: Options) -> Variables:
    """Of the model that `go_on_from` is given."""
    is_as_it_is = options.variables is None and not _asks_for_another_fit(options)
    return list(fit.table.variables) if is_as_it_is else options.variables


def _asks_for_another_fit(options: Options) -> bool:
    return options.inits is not None or options.shapes_the_fit


@explaining_lack_of_memory()
def _climb(
    fit: FitRecord, model: Loaded, request: Request, earlier: PosteriorRecord | None = None
) -> _Noted:
    began, found, spent = time.perf_counter(), fit.diagnostics, (earlier or fit).diagnostics
    # No sampler can mend an improper posterior, and NUTS would take long to fail.
    is_needed = (request.exact or found.verdict != "good") and found.ending != "runaway"
    model = model.keeping(request.variables) if is_needed else model
    ladder = Ladder(fit, model, request)
    chains = _as_chains(earlier, model) if earlier else None
    rung = ladder.best_rung(chains) if is_needed else None
    seconds = spent.seconds + time.perf_counter() - began
    stages = spent.stages + ladder.ledger.stages
    costs = spent.gradient_evaluations + ladder.ledger.gradients, seconds, stages
    if rung is None and earlier:
        return earlier, [f"{_why_no_chains(ladder.ending)} These are the earlier draws."]
    if rung is None:
        if found.verdict == "good" and request.exact:
            ladder.notes.append(f"{_why_no_chains(ladder.ending)} These are the fit's draws.")
        return _as_it_is(fit, request.seed, ladder.ending, costs), ladder.notes
    health, (verdict, message) = rung.health, _judged(ladder, rung, fit, model, request)
    fit_error = _worst_error(fit, model, rung.parameters, request.seed)
    mixing = health.effective_size, health.r_hat, health.divergences, health.stuck_chains
    if not isinstance(fit.member, Mixture):  # the chains may know its modes better
        count = count_modes(ladder.modes, ladder.unweighed)
        if count != found.modes or ladder.modes is not fit.modes:
            fit = replace(fit, diagnostics=replace(found, modes=count), modes=ladder.modes)
    result = PosteriorRecord(
        table=rung.table,
        statistics=rung.statistics,
        origin=fit.origin,
        modes=ladder.modes,
        method=rung.method,
        fit=fit,
        diagnostics=PosteriorDiagnostics(
            verdict, message, ladder.ending, fit_error, *mixing, *costs
        ),
        seed=request.seed,
    )
    return result, ladder.notes


def _judged(
    ladder: Ladder, rung: Rung, fit: FitRecord, model: Loaded, request: Request
) -> tuple[str, str]:
    """By the chains' health, and by what lies beyond them."""
    modes, backend = ladder.modes, model.backend
    if ladder.unweighed:
        return "unreliable", unweighed_modes(modes, ladder.unweighed)
    columns = backend.columns[: backend.parameter_count]
    names, jump = list(map(bracketed, columns)), fit.doubts.jump
    found = [judge_chains(rung.health, request.effective_size, names)]
    if found[0][0] != "good" and (ladder.ending in _CUT_SHORT or jump):
        cause = " ".join(filter(None, [_CUT_SHORT.get(ladder.ending), jump and jumps_in(jump)]))
        found = [(found[0][0], f"{cause} {found[0][1].partition('. ')[0].removesuffix('.')}.")]
    error, tail = ladder.missed_by(rung)
    if tail:
        name = as_declared(backend.coordinates, columns)[tail.coordinate]
        word = "unreliable" if tail.is_endless else word_for(error)
        found.append((word, f"{long_tail(name, tail.is_endless)} A firmer prior would shorten it."))
    if len(modes) > 1:
        found.append((word_for(mass_error(modes)), unsure_masses(modes)))
    verdict, message = max(found, key=lambda own: VERDICTS.index(own[0]))
    return verdict, f"{about_modes(modes)} {message}".strip()


def _as_chains(earlier: PosteriorRecord, model: Loaded) -> Chains | None:
    """None if it has kept too little to go on from."""
    rows = len(earlier.table.values) // CHAINS * CHAINS
    values = earlier.table.parameter_values(model.backend, max(rows, _FEWEST_CONTINUED))
    if values is None or (points := unconstrained(model.backend, values)) is None:
        return None
    statistics = {name: column[:rows] for name, column in earlier.statistics.items()}
    return Chains(points, values, statistics, examine(values, statistics, CHAINS))


def _costs_of(found: Diagnostics | PosteriorDiagnostics) -> _Costs:
    return found.gradient_evaluations, found.seconds, found.stages


def _as_it_is(fit: FitRecord, seed: int, ending: str, costs: _Costs) -> PosteriorRecord:
    """The fit's own draws, under its own verdict."""
    found, resampled = fit.diagnostics, fit.info.resampled
    message = found.message
    if found.verdict != "good" and found.ending not in ("runaway", ending):
        message = f"{_why_no_chains(ending)} These are the fit's draws. {fit.doubts.reason}"
    size = float(min(len(fit.table.values), found.importance_ess if resampled else math.inf))
    return PosteriorRecord(
        table=fit.table,
        statistics=fit.statistics,
        origin=fit.origin,
        modes=fit.modes,
        method="resampled" if resampled else "variational",
        fit=fit,
        diagnostics=PosteriorDiagnostics(
            found.verdict, message, ending, None, size, None, 0, 0, *costs
        ),
        seed=seed,
    )


def _why_no_chains(ending: str) -> str:
    return _CUT_SHORT.get(ending, "No sampler could start from the fit.")


def _worst_error(fit: FitRecord, model: Loaded, exact: Array, seed: int) -> float:
    """Over the parameters block. A fit that has kept too little is drawn from again."""
    rows = len(fit.table.values)
    own = fit.table.parameter_values(model.backend, rows) if rows >= DIAGNOSTIC_DRAWS else None
    if own is None:
        with np.errstate(all="ignore"):
            chunks = fit.member.chunks(FEWEST_JUDGED, np.random.default_rng(seed))
            own = np.vstack([model.backend.parameters(points) for points, _ in chunks])
    return worst_error(own, exact)
