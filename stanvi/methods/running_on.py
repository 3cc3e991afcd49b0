"""Going on from a result that has chains, so that its draws are kept and it never gets worse.

New chains are run for what is lacking, and their rows are put after the earlier ones. The two runs
share the rows as they do the effective size.
"""

import math
import time
from dataclasses import replace
from functools import cache
from typing import Any

from stanvi._typing import Array
from stanvi.diagnose.quantities import Quantities
from stanvi.diagnose.verdict import VERDICTS
from stanvi.errors import as_list, listing
from stanvi.methods.options import Options
from stanvi.methods.refining import Noted, check_is_original, finished, go_on_from, request_for
from stanvi.methods.rungs.chain_rung import EarlierDraws
from stanvi.methods.rungs.concluding import CUT_SHORT, Costs, judge_rung, of_rung, why_no_chains
from stanvi.methods.rungs.joining import joined, measured_health, thinned_to
from stanvi.methods.rungs.ladder import FEWEST_JUDGED, Ladder, Request, Rung
from stanvi.refine.health import FEWEST_EFFECTIVE, R_HAT
from stanvi.results.records import PosteriorDiagnostics, PosteriorRecord
from stanvi.results.table import Table
from stanvi.stan.backend import unconstrained
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.support.arrays import evenly
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.runtime import on_first_interrupt

_ATTEMPTS = 3  # effective sizes add up only roughly
_SURPLUS = 1.1  # of new effective draws, so that one attempt mostly does
_FEWEST_TO_LEARN_FROM = 200  # draws
_MOST_TO_LEARN_FROM = 1000  # draws; each must be unconstrained, and then takes a gradient


@on_first_interrupt()
@explaining_lack_of_memory()
def run_on(
    earlier: PosteriorRecord, model: Loaded, options: Options, further: dict[str, Any]
) -> Noted:
    """Returns a result with the earlier draws, and as many new ones as the options need."""
    check_is_original(earlier)
    if not earlier.has_chains:
        return go_on_from(earlier.fit, model, options, further)
    before, began = earlier.diagnostics, time.perf_counter()
    usual_draws = max(len(earlier.table.values), Options.draws)
    request = request_for(options, **further, usual_draws=usual_draws)
    kept = list(earlier.table.variables) if options.variables is None else options.variables
    request = replace(request, variables=kept, focus=request.focus or before.focus)
    if options.asks_for_another_fit:
        return _with_another_fit(earlier, model, options, further, request)
    model = model.keeping(kept)
    with session(model.backend, request.threads) as threaded:
        ladder = Ladder(earlier.fit, model, threaded, request)
        old = _as_rung(earlier, ladder, as_list(kept))
        # A longer run that is cut short must not cost a result the word that it had earned.
        has_earned = old and before.verdict == "good" and _covers(before, ladder.quantities)
        enough = min(request.effective_size, int(before.effective_size)) if has_earned else None
        best = _extended(ladder, earlier, old, request, enough)
    costs = Costs.of(before).plus(Costs.of_ladder(ladder, began))
    is_old = bool(best and old and best.table is old.table)
    if best is None or (is_old and earlier.misses_a_tail):
        found = replace(before, ending=ladder.ending, **costs._asdict())
        notes = [*ladder.notes, _only_earlier(ladder.ending)]
        return finished(replace(earlier, diagnostics=found), notes)
    best, seed = thinned_to(best, request.draws), earlier.seed if is_old else request.seed
    notes, size = ladder.notes_on(best), best.health.effective_size
    if old is None:
        lacking = listing(name for name in as_list(kept) if name not in earlier.table.variables)
        notes.append(f"These draws are all new, as the earlier ones lack {lacking}.")
    elif is_old and (ladder.ledger.stages or ladder.ending != "finished"):
        notes.append(_only_earlier(ladder.ending))
    elif enough and size < request.effective_size:
        cause = CUT_SHORT.get(ladder.ending, "The chains could go no further.")
        notes.append(f"{cause} The effective size is {size:,.0f} of {request.effective_size:,}.")
    result = of_rung(ladder, best, enough or request.effective_size, seed, costs)
    if result.diagnostics.fit_error is None:
        found = replace(result.diagnostics, fit_error=before.fit_error)
        result = replace(result, diagnostics=found)
    return finished(result, notes)


def _covers(found: PosteriorDiagnostics, quantities: Quantities) -> bool:
    """Returns whether earlier diagnostics are of all that is to be judged now."""
    return found.focus == quantities.focus and set(quantities.names) <= set(found.judged)


def _only_earlier(ending: str) -> str:
    """Returns the warning for a result that has nothing new."""
    cause = why_no_chains(ending) if ending in CUT_SHORT else "New chains did no better."
    return f"{cause} These are the earlier draws."


def _with_another_fit(
    earlier: PosteriorRecord,
    model: Loaded,
    options: Options,
    further: dict[str, Any],
    request: Request,
) -> Noted:
    """Returns new chains from a new fit, unless the earlier ones were better."""
    options = replace(options, focus=request.focus or None)
    later, notes = go_on_from(earlier.fit, model, options, further | {"exact": True})
    before, after = (VERDICTS.index(each.diagnostics.verdict) for each in (earlier, later))
    if later.has_chains and after <= before:
        return later, notes
    found = replace(earlier.diagnostics, ending=later.diagnostics.ending)
    return finished(replace(earlier, diagnostics=found), [_only_earlier(found.ending)])


def _extended(
    ladder: Ladder, earlier: PosteriorRecord, old: Rung | None, request: Request, enough: int | None
) -> Rung | None:
    """Returns the best draws after new chains: the old, the new, or the two joined.

    They are judged against the effective size that is `enough`, if that is given.
    """

    def rank(rung: Rung) -> tuple[int, bool, float]:
        word = judge_rung(ladder, rung, enough or request.effective_size)[0]
        return VERDICTS.index(word), len(rung.table.values) < request.draws, -rung.health.merit

    @cache  # unconstraining is dear, and no attempt may be needed
    def start() -> EarlierDraws | None:
        points = _points_of(earlier.table, ladder.model, _MOST_TO_LEARN_FROM)
        return None if points is None else EarlierDraws(points, earlier.diagnostics.effective_size)

    best = old
    for _ in range(_ATTEMPTS):
        is_good = best and best.health.is_good(request.effective_size)
        if best and is_good and len(best.table.values) >= request.draws:
            break
        sound = best if best and best.health.is_smooth and best.health.r_hat <= R_HAT[1] else None
        rows, size = _lacking(sound, request) if sound else (request.draws, request.effective_size)
        if (new := ladder.best_rung(rows, size, start())) is None:
            break
        both = sound and joined(sound, new, request.draws, ladder.quantities)
        best = min(filter(None, [best, both, new]), key=rank)
        if ladder.ending != "finished" or not new.health.is_good(size):
            break
    return best


def _lacking(old: Rung, request: Request) -> tuple[int, int]:
    """Returns the rows and the effective size that new chains must add to the old."""
    have, rows = max(old.health.effective_size, 1), len(old.table.values)
    whole = max(have * old.health.growth_needed(request.effective_size), request.effective_size)
    if whole > have:
        rows = min(rows, int(request.draws * have / max(whole, have + FEWEST_EFFECTIVE)))
    share = rows / request.draws
    size = (1 - share) ** 2 / (1 / whole - share**2 / have)
    return request.draws - rows, max(math.ceil(_SURPLUS * size), FEWEST_EFFECTIVE)


def _points_of(table: Table, model: Loaded, most: int) -> Array | None:
    """Returns so many draws on the unconstrained scale, if enough were kept of every parameter."""
    values = table.parameter_values(model.backend, max(len(table.values), _FEWEST_TO_LEARN_FROM))
    return (
        None if values is None else unconstrained(model.backend, values[evenly(len(values), most)])
    )


def _as_rung(earlier: PosteriorRecord, ladder: Ladder, variables: list[str]) -> Rung | None:
    """Returns the earlier draws of these variables, or None if some can't be had from them."""
    table, statistics, notes = earlier.table, dict(earlier.statistics), list[str]()
    if set(variables) <= set(table.variables):
        table = table if set(variables) == set(table.variables) else table.select(variables)
    elif (points := _points_of(table, ladder.model, len(table.values))) is not None:
        table, rows, notes = ladder.table_of(points, table.chains)
        statistics = {name: values[rows] for name, values in statistics.items()}
    else:
        return None
    found, quantities = earlier.diagnostics, ladder.quantities
    health, has_all = measured_health(table, statistics, quantities)
    if _covers(found, quantities):  # these figures are from before any thinning
        health = health._replace(effective_size=found.effective_size, r_hat=found.r_hat or 1.0)
    elif len(earlier.modes) > 1 or not has_all:
        is_unknown = found.focus and not has_all  # neither they nor the table cover all of it
        size = 0.0 if is_unknown else min(health.effective_size, found.effective_size)
        health = health._replace(effective_size=size, r_hat=max(health.r_hat, found.r_hat or 1.0))
    health = health._replace(
        divergences=found.divergences,
        stuck_chains=found.stuck_chains,
        is_walled_in=earlier.misses_a_tail,
        draws=max(len(table.values), FEWEST_JUDGED),
    )
    return Rung(earlier.method, table, statistics, health, earlier.modes, (0.0, None), None, notes)
