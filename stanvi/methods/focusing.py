"""From a model and the option `focus` to the quantities that are judged."""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.quantities import LOG_DENSITY, Columns, Quantities
from stanvi.errors import StanVIError
from stanvi.family.mixture import Distribution
from stanvi.methods.options import Focus
from stanvi.results.drawing.constraining import Constrainer
from stanvi.results.table import Table
from stanvi.stan.backend import Backend
from stanvi.stan.language.names import as_declared, bracketed, variable_of
from stanvi.stan.loaded import Loaded
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.arrays import evenly

# Of one derived variable, unless it is in focus. More would cost as much as the draws themselves.
_MOST_ELEMENTS = 1000
_TRIAL_POINTS = 4  # each is constrained twice, to see which variables are random


def focused_columns(model: Loaded, kept: Table, focus: Focus) -> list[str]:
    """Returns the outputs that `focus` names, which must be parameters or in the `kept` table."""
    whole = Table.for_model(model)
    available = whole.select([*(whole.parameters or ()), *kept.variables])
    names = [name for name in focus if name != LOG_DENSITY]
    for variable in map(variable_of, names):
        is_output = variable in whole.variables or variable in model.declarations
        is_data = model.program and variable in model.program.declared_in("data")
        if is_output and not is_data and variable not in available.variables:
            raise StanVIError(
                f"focus names {variable}, which variables leaves out; name it in both"
            )
    try:
        columns = list(available.elements(names).columns)
    except StanVIError as error:
        raise StanVIError(f"in focus, {error}") from None
    if names and not columns and LOG_DENSITY not in focus:
        raise StanVIError("focus names only variables of size zero, which leaves nothing to judge")
    return columns


def quantities_of(
    model: Loaded, target: ThreadedTarget, kept: Table, focus: Focus, distribution: Distribution
) -> Quantities:
    """Returns what is in `focus`, or else the parameters, the log density, and the `kept` outputs
    that aren't random. Those are told apart at a few draws from `distribution`."""
    backend, whole = model.backend, Table.for_model(model)
    count = backend.parameter_count
    if focus:
        chosen = set(focused_columns(model, kept, focus))
        names, positions = focus, np.flatnonzero([column in chosen for column in whole.columns])
    else:
        derived = {
            name: np.array(places)[evenly(len(places), _MOST_ELEMENTS)]
            for name, places in whole.variables.items()
            if name in kept.variables and places and places[0] >= count
        }
        if derived:
            is_random = _is_random(backend, distribution)
            derived = {
                name: places
                for name, places in derived.items()
                if not is_random[whole.variables[name]].any()
            }
        names = (*(whole.parameters or ()), *derived, LOG_DENSITY)
        positions = np.concatenate([np.arange(count), *derived.values()])
    parameters, further = (
        Columns(part, [bracketed(whole.columns[place]) for place in part])
        for part in (positions[positions < count], positions[positions >= count])
    )
    narrow = replace(whole, columns=[whole.columns[place] for place in further.positions])

    def derive(points: Array) -> Array:
        if not further.labels:
            return np.empty((len(points), 0))
        return Constrainer(backend, target, narrow, np.random.default_rng(0)).table(points).values

    coordinates = _coordinates_of(backend, parameters)
    return Quantities(
        names, bool(focus), parameters, coordinates, further, LOG_DENSITY in names, derive
    )


def _is_random(backend: Backend, distribution: Distribution) -> AnyArray:
    """Returns whether each output differs between two seeds at the same points."""
    points = next(distribution.chunks(_TRIAL_POINTS, np.random.default_rng(0)))[0]
    first, second = (backend.constrain(points, seed)[0] for seed in (1, 2))
    return np.asarray(((first != second) & ~np.isnan(first) & ~np.isnan(second)).any(axis=0))


def _coordinates_of(backend: Backend, parameters: Columns) -> AnyArray:
    """Returns whether each coordinate is one of these elements, or helps to make one."""
    names = {*parameters.labels, *map(variable_of, parameters.labels)}
    declared = as_declared(backend.coordinates, backend.columns[: backend.parameter_count])
    return np.array([name in names for name in declared])
