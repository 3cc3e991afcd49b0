"""Going on from a result that has chains, so that its draws are kept and it never gets worse.

New chains are run for what is lacking, and their rows are put after the earlier ones. The two runs
share the rows as they do the effective size. Only tables are joined, so it doesn't matter which
variables were kept, which sampler made the draws, or how many modes they cover.
"""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.modes.masses import Mode
from stanvi.diagnose.quantities import LOG_DENSITY, Quantities
from stanvi.diagnose.verdict import VERDICTS
from stanvi.errors import as_list, listing
from stanvi.methods.options import Options
from stanvi.methods.refining import Noted, check_is_original, finished, go_on_from, request_for
from stanvi.methods.rungs.chain_rung import EarlierDraws
from stanvi.methods.rungs.concluding import CUT_SHORT, Costs, judge_rung, of_rung, why_no_chains
from stanvi.methods.rungs.ladder import FEWEST_JUDGED, Ladder, Request, Rung
from stanvi.refine.health import FEWEST_EFFECTIVE, R_HAT, Health, steps_of
from stanvi.refine.rows import end_to_end, thinned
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
    spent = Costs(ladder.ledger.gradients, time.perf_counter() - began, ladder.ledger.stages)
    costs, is_old = Costs.of(before).plus(spent), bool(best and old and best.table is old.table)
    if best is None or (is_old and earlier.misses_a_tail):
        found = replace(before, ending=ladder.ending, **costs._asdict())
        notes = [*ladder.notes, _only_earlier(ladder.ending)]
        return finished(replace(earlier, diagnostics=found), notes)
    best, seed = _thinned(best, request.draws), earlier.seed if is_old else request.seed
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

    best = old
    for _ in range(_ATTEMPTS):
        is_good = best and best.health.is_good(request.effective_size)
        if best and is_good and len(best.table.values) >= request.draws:
            break
        sound = best if best and best.health.is_smooth and best.health.r_hat <= R_HAT[1] else None
        rows, size = _lacking(sound, request) if sound else (request.draws, request.effective_size)
        points = _points_of(earlier.table, ladder.model, _MOST_TO_LEARN_FROM)
        start = None if points is None else EarlierDraws(points, earlier.diagnostics.effective_size)
        if (new := ladder.best_rung(rows, size, start)) is None:
            break
        joined = sound and _joined(sound, new, request.draws, ladder.quantities)
        best = min(filter(None, [best, joined, new]), key=rank)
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
    health, has_all = _measured(table, statistics, quantities)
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


def _measured(
    table: Table, statistics: dict[str, AnyArray], quantities: Quantities
) -> tuple[Health, bool]:
    """Returns the health of the judged quantities that a table has, and whether it has them all."""
    labels = quantities.parameters.labels + quantities.derived.labels
    places, is_kept = table.places_of(labels)
    log_densities, chains = statistics["lp"][:, None], table.chains
    health = steps_of(log_densities, statistics, chains)
    health = health.covering(table.values[:, places], np.array(labels)[is_kept].tolist(), chains)
    if quantities.has_log_density:
        health = health.covering(log_densities, [LOG_DENSITY], chains)
    return health.settled(), bool(is_kept.all())


def _joined(old: Rung, new: Rung, draws: int, quantities: Quantities) -> Rung:
    """Returns all the new rows after as many of the old as there is room for, chain by chain."""
    chains, fresh = new.table.chains, len(new.table.values)
    rows = thinned(len(old.table.values), chains, max(draws - fresh, 0))
    values = end_to_end(chains, old.table.values[rows], new.table.values)
    statistics = {
        name: end_to_end(chains, old.statistics[name][rows], column)
        for name, column in new.statistics.items()
        if name in old.statistics
    }
    table, shares = replace(new.table, values=values), np.array([len(rows), fresh]) / len(values)
    sizes = np.maximum([old.health.effective_size, new.health.effective_size], 1)
    health = new.health._replace(
        effective_size=float(1 / (shares**2 / sizes).sum()),
        r_hat=float(shares @ [min(old.health.r_hat, 2), new.health.r_hat]),
        divergences=int(statistics["diverging"].sum()),
        stuck_chains=max(old.health.stuck_chains, new.health.stuck_chains),
        draws=len(values),
    )
    if len(values) >= FEWEST_JUDGED:  # only the draws themselves can show that the runs disagree
        seen = _measured(table, statistics, quantities)[0]
        if seen.effective_size < health.effective_size:
            health = health._replace(effective_size=seen.effective_size, slowest=seen.slowest)
        if seen.r_hat > health.r_hat:
            health = health._replace(r_hat=seen.r_hat, least_mixed=seen.least_mixed)
    modes = _averaged(old.modes, new.modes, float(shares[0]))
    notes = old.notes + new.notes
    return Rung(new.method, table, statistics, health, modes, new.missed, None, notes)


def _averaged(old: tuple[Mode, ...], new: tuple[Mode, ...], share: float) -> tuple[Mode, ...]:
    """Returns the modes with the masses of draws of which this share are old."""
    modes = []
    for mode in new:
        before = next((each for each in old if each.center == mode.center), mode)
        mass = share * before.mass + (1 - share) * mode.mass
        mass_se = math.hypot(share * before.mass_se, (1 - share) * mode.mass_se)
        modes.append(mode._replace(mass=mass, mass_se=mass_se))
    return tuple(sorted(modes, key=lambda mode: -mode.mass))


def _thinned(rung: Rung, draws: int) -> Rung:
    """Returns the rung with no more rows than make up these draws."""
    rows = thinned(len(rung.table.values), rung.table.chains, draws)
    if len(rows) == len(rung.table.values):
        return rung
    statistics = {name: values[rows] for name, values in rung.statistics.items()}
    return rung._replace(
        table=replace(rung.table, values=rung.table.values[rows]), statistics=statistics
    )
