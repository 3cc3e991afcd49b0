"""The draws of two runs as those of one, with the health that they have together.

Only tables are joined, so it doesn't matter which variables were kept, which sampler made the
draws, or how many modes they cover.
"""

import math
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray
from stanvi.diagnose.modes.masses import Mode
from stanvi.diagnose.quantities import LOG_DENSITY, Quantities
from stanvi.methods.rungs.ladder import FEWEST_JUDGED, Rung
from stanvi.refine.health import Health, steps_of
from stanvi.refine.rows import end_to_end, thinned
from stanvi.results.table import Table


def measured_health(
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


def joined(old: Rung, new: Rung, draws: int, quantities: Quantities) -> Rung:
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
        r_hat=float(shares @ [old.health.r_hat, new.health.r_hat]),
        divergences=int(statistics["diverging"].sum()),
        stuck_chains=max(old.health.stuck_chains, new.health.stuck_chains),
        draws=len(values),
    )
    if len(values) >= FEWEST_JUDGED:  # only the draws themselves can show that the runs disagree
        seen = measured_health(table, statistics, quantities)[0]
        health = health.no_better_than(
            seen.effective_size, seen.slowest, seen.r_hat, seen.least_mixed
        )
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


def thinned_to(rung: Rung, draws: int) -> Rung:
    """Returns the rung with no more rows than make up these draws."""
    rows = thinned(len(rung.table.values), rung.table.chains, draws)
    if len(rows) == len(rung.table.values):
        return rung
    statistics = {name: values[rows] for name, values in rung.statistics.items()}
    return rung._replace(
        table=replace(rung.table, values=rung.table.values[rows]), statistics=statistics
    )
