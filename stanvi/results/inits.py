"""Initial values as users give them: values, a file, or an earlier result."""

import os
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.results.draws import Draws, record_of
from stanvi.results.records import Record
from stanvi.results.table import Table
from stanvi.stan.inits import initial_point
from stanvi.stan.inputs.values import Values, read_values
from stanvi.stan.loaded import Loaded

Inits = Record | Values


def read_inits(inits: Any) -> Inits | None:
    if inits is None or isinstance(inits, Record | Values):
        return inits
    if isinstance(inits, Draws):
        return record_of(inits)
    if isinstance(inits, str | os.PathLike) and not str(inits).lstrip().startswith("{"):
        from stanvi.results.saving import netcdf, storage  # xarray is slow to import

        if netcdf.is_netcdf(inits):
            return storage.read(inits)
    return read_values(inits, "the initial values")


def point_from(inits: Inits, model: Loaded, rng: np.random.Generator, back: int = 0) -> Array:
    """A result gives the draw so many `back` from its last. Means could break a constraint."""
    values = inits if isinstance(inits, Values) else _one_draw(inits.table, model, back)
    return initial_point(model, values, rng)


def _one_draw(theirs: Table, model: Loaded, back: int) -> Values:
    """Of the parameters that it shares with `model`."""
    ours = Table.for_model(model)
    shared = [
        name
        for name in ours.parameters or ()
        if [theirs.columns[i] for i in theirs.variables.get(name, ())]
        == [ours.columns[i] for i in ours.variables[name]]
    ]
    if not shared or not len(theirs.values):
        raise StanVIError("the fit given as inits has no draws of any of this model's parameters")
    row = -1 - back % len(theirs.values)
    return Values({name: theirs.variable(name)[row] for name in shared}, "the earlier fit")
