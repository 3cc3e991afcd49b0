"""Other draws from the same fit: fresh ones, more or fewer, or its own chosen by weight."""

from dataclasses import replace

import numpy as np

from stanvi.errors import StanVIError
from stanvi.results.drawing.constraining import plan_table
from stanvi.results.drawing.densities import Densities
from stanvi.results.drawing.sample import draw
from stanvi.results.origin import Origin
from stanvi.results.quantities import predictor_of
from stanvi.results.records import FitRecord
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.session import session
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.weights import psis

_FEWEST_EFFECTIVE = 100


@explaining_lack_of_memory()
def redrawn(
    fit: FitRecord, whole: Loaded, count: int, variables: Variables, rng: np.random.Generator
) -> tuple[FitRecord, list[str]]:
    model = whole.keeping(variables)
    table = plan_table(model, count, variables)
    with session(model.backend, None) as target:
        sample = draw(model, target, fit.member, table, count, rng)
    again = replace(
        fit,
        table=sample.table,
        statistics=Densities(sample, Origin.of(whole)),
        predictor=predictor_of(fit, whole),
        info=replace(fit.info, resampled=False),
    )
    return again, sample.notes


def resized(
    fit: FitRecord, whole: Loaded, count: int, variables: list[str], rng: np.random.Generator
) -> tuple[FitRecord, list[str]]:
    """Returns the fit with so many draws of these variables, and its own first if it has them."""
    held, has_all = len(fit.table.values), set(variables) <= set(fit.table.variables)
    if (held, set(variables)) == (count, set(fit.table.variables)):
        return fit, []
    if not has_all or (fit.info.resampled and count > held):
        return redrawn(fit, whole, count, variables, rng)
    table, statistics, notes = fit.table.select(variables), dict(fit.statistics), list[str]()
    if count > held:
        more, notes = redrawn(fit, whole, count - held, variables, rng)
        table = replace(table, values=np.vstack([table.values, more.table.values]))
        statistics = {k: np.append(values, more.statistics[k]) for k, values in statistics.items()}
    table = replace(table, values=table.values[:count])
    return replace(
        fit, table=table, statistics={k: v[:count] for k, v in statistics.items()}
    ), notes


@explaining_lack_of_memory()
def resampled(fit: FitRecord, count: int, rng: np.random.Generator) -> tuple[FitRecord, list[str]]:
    if fit.info.resampled:
        raise StanVIError("these draws are already resampled; resample the original fit")
    available, notes = len(fit.table.values), []
    smoothed = psis.smooth(fit.statistics["log_p"] - fit.statistics["log_q"])
    size = smoothed.effective_size
    # A heavy tail does no harm while the weights that were seen are nearly equal.
    if size >= _FEWEST_EFFECTIVE and (smoothed.k <= psis.RELIABLE_K or size > available / 2):
        marks = (np.arange(count) + rng.random()) / count
        rows = np.minimum(np.searchsorted(np.cumsum(smoothed.weights), marks), available - 1)
        rows = rng.permutation(rows)
    else:
        rows = np.arange(min(count, available))
        notes.append(
            f"The draws were not resampled: with Pareto k = {smoothed.k:.2f} and an effective "
            f"size of {size:.0f} in {available}, the result would rest on a few of them."
        )
    chosen = replace(
        fit,
        table=replace(fit.table, values=fit.table.values[rows]),
        statistics={name: values[rows] for name, values in fit.statistics.items()},
        info=replace(fit.info, resampled=not notes),
    )
    return chosen, notes
