"""From a model or a fit to the result of `sample`: as far up the ladder as it needs."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi.errors import StanVIError, as_list, whole_number
from stanvi.methods.options import (
    Options,
    check_focus,
    check_seed,
    check_threads,
    check_timeout,
    less_time_since,
)
from stanvi.methods.redrawing import resized
from stanvi.methods.rejudging import rejudged
from stanvi.methods.rungs.concluding import (
    CUT_SHORT,
    Costs,
    glimpsed_error,
    of_fit,
    of_rung,
    why_no_chains,
)
from stanvi.methods.rungs.ladder import Ladder, Request
from stanvi.methods.variational import run_fit
from stanvi.results.records import FitRecord, PosteriorRecord, Record
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.session import session
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.runtime import is_interrupted, on_first_interrupt

EFFECTIVE_SIZE = 600  # which leaves a worst error of 0.05 to 0.1 sd from noise alone
SAMPLE_DEFAULTS: dict[str, Any] = {"draws": None, "effective_size": EFFECTIVE_SIZE, "exact": False}
Noted = tuple[PosteriorRecord, list[str]]  # with what the user must be warned of


def request_for(
    options: Options, draws: Any, effective_size: Any, exact: Any, usual_draws: int = Options.draws
) -> Request:
    """Returns the options of `sample`, checked and with their defaults filled in."""
    size = whole_number("effective_size", effective_size, 1)
    if not isinstance(exact, bool):
        raise StanVIError(f"exact must be True or False, not {exact!r}")
    return Request(
        check_seed(options.seed),
        max(usual_draws, 2 * size) if draws is None else whole_number("draws", draws, 1),
        size,
        exact,
        options.variables,
        check_focus(options.focus),
        check_timeout(options.timeout),
        check_threads(options.threads),
        options.progress,
    )


@on_first_interrupt()
def run_sample(model: Loaded, options: Options, request: Request) -> Noted:
    """Returns the result of a new fit and of whatever chains it needs."""
    began = time.monotonic()
    options = replace(options, seed=request.seed, draws=request.draws)
    result, notes = _fit_and_climb(model, options, request, hands_over=not options.shapes_the_fit)
    fit, left = result.fit, request.timeout and request.timeout - (time.monotonic() - began)
    # Only a fit that is seen through can weigh the modes that the chains have found.
    is_worth_more = fit.unweighed and fit.diagnostics.ending == "handed_over"
    if is_worth_more and result.diagnostics.ending == "finished" and (left is None or left > 0):
        options, spent = replace(options, timeout=left), Costs.of(result.diagnostics)
        again, more = _fit_and_climb(model, options, replace(request, timeout=left), False)
        if again.has_chains or again.diagnostics.verdict == "good":
            result, notes = again, more
        costs = spent.plus(Costs.of(again.diagnostics))._asdict()
        found = replace(result.diagnostics, ending=again.diagnostics.ending, **costs)
        result = replace(result, diagnostics=found)
    return finished(result, notes)


def _fit_and_climb(model: Loaded, options: Options, request: Request, hands_over: bool) -> Noted:
    began = time.monotonic()
    fit, notes = run_fit(model, options, hands_over, weighs=True)
    found, later = fit.diagnostics, list[str]()
    if found.ending in CUT_SHORT:
        result = of_fit(fit, request.seed, found.ending, Costs.of(found))
    else:
        left = request.timeout and request.timeout - (time.monotonic() - began)
        result, later = _climb(fit, model, replace(request, timeout=left))
    return result, ([] if result.has_chains else notes) + later


@on_first_interrupt()
def go_on_from(fit: FitRecord, model: Loaded, options: Options, further: dict[str, Any]) -> Noted:
    """Returns the result of going on from a fit as it is, unless an option asks for another."""
    if options.asks_for_another_fit:
        options = replace(options, inits=fit if options.inits is None else options.inits)
        return run_sample(model, options, request_for(options, **further))
    check_is_original(fit)
    request = request_for(options, **further, usual_draws=len(fit.table.values))
    kept = list(fit.table.variables) if request.variables is None else as_list(request.variables)
    request = replace(request, variables=kept, focus=request.focus or fit.diagnostics.focus)
    rng = np.random.default_rng([request.seed, 3])
    has_new_variables = not (request.focus or set(kept) <= set(fit.table.variables))
    if has_new_variables or request.focus != fit.diagnostics.focus:
        began, fit = time.monotonic(), rejudged(fit, model, request, rng)
        request = replace(request, timeout=less_time_since(began, request.timeout))
    result, notes = _climb(fit, model, request)
    if not result.has_chains:
        as_asked, more = resized(fit, model, request.draws, kept, rng)
        found, notes = result.diagnostics, notes + more
        result = of_fit(as_asked, request.seed, found.ending, Costs.of(found))
        judged = replace(result.diagnostics, verdict=found.verdict, message=found.message)
        result = replace(result, diagnostics=judged)
    return finished(result, notes)


def finished(result: PosteriorRecord, notes: list[str]) -> Noted:
    """Returns the result with its warnings, and with any Ctrl-C that came too late to matter."""
    if is_interrupted():
        result = replace(result, diagnostics=replace(result.diagnostics, ending="interrupted"))
    return result, notes + result.warnings()


def check_is_original(record: Record) -> None:
    """Raises if the record's draws are not of its own model's posterior."""
    if record.predictor:
        raise StanVIError(
            "these draws were recomputed for other data or another program; refine the original "
            "fit, and then call generate_quantities on the result"
        )


def variables_needed(earlier: Record, options: Options) -> Variables:
    """Returns the outputs that the model must have, if it is to go on from an earlier result."""
    is_as_it_is = options.variables is None and not options.asks_for_another_fit
    return list(earlier.table.variables) if is_as_it_is else options.variables


@explaining_lack_of_memory()
def _climb(fit: FitRecord, model: Loaded, request: Request) -> Noted:
    began, found = time.perf_counter(), fit.diagnostics
    # No sampler can mend an improper posterior, and NUTS would take long to fail.
    if found.ending == "runaway" or (found.verdict == "good" and not request.exact):
        return of_fit(fit, request.seed, "finished", Costs.of(found)), []
    model = model.keeping(request.variables)
    with session(model.backend, request.threads) as threaded:
        ladder = Ladder(fit, model, threaded, request)
        rung = ladder.best_rung(request.draws, request.effective_size)
    costs = Costs.of(found).plus(Costs.of_ladder(ladder, began))
    if rung:
        result = of_rung(ladder, rung, request.effective_size, request.seed, costs)
        return result, ladder.notes_on(rung)
    if found.verdict == "good":
        ladder.notes.append(f"{why_no_chains(ladder.ending)} These are the fit's draws.")
    seen_error = glimpsed_error(ladder, request.seed)
    return of_fit(fit, request.seed, ladder.ending, costs, seen_error), ladder.notes
