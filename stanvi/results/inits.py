"""Initial values as users give them: values, a file, a radius, an earlier result or a list."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.results.draws import Draws, record_of
from stanvi.results.records import Record
from stanvi.results.table import Table
from stanvi.results.warming import Warm
from stanvi.stan.inits import initial_point, point_within
from stanvi.stan.inputs.values import Values, read_values
from stanvi.stan.loaded import Loaded
from stanvi.support.text import PathLike

_One = Mapping[str, Any] | PathLike | float | Draws[Any]
InitsLike = _One | Sequence[_One] | None


@dataclass(frozen=True)
class Radius:
    """Stan's number: each unconstrained parameter starts within so much of zero."""

    size: float


@dataclass(frozen=True)
class Several:
    each: Sequence["Inits"]


Inits = Record | Values | Radius | Several | Warm


def read_inits(inits: Any) -> Inits | None:
    if inits is None or isinstance(inits, Inits):
        return inits
    if isinstance(inits, Draws):
        return record_of(inits)
    if isinstance(inits, Real):
        if isinstance(inits, bool) or not 0 <= float(inits) < math.inf:
            raise StanVIError(f"as a number, inits must be 0 or a positive radius, not {inits!r}")
        return Radius(float(inits))
    if isinstance(inits, list | tuple):
        if not inits:
            raise StanVIError("the list of inits is empty")
        return Several([read_inits(own) or Values({}, "the initial values") for own in inits])
    if isinstance(inits, str | os.PathLike) and not str(inits).lstrip().startswith("{"):
        from stanvi.results.saving import netcdf, storage  # xarray is slow to import

        if netcdf.is_netcdf(inits):
            return storage.read(inits)
    return read_values(inits, "the initial values")


def point_from(inits: Inits, model: Loaded, rng: np.random.Generator, back: int = 0) -> Array:
    """A result gives the draw so many `back` from its last. Means could break a constraint.

    Of several, it is the one where the density is highest.
    """
    if isinstance(inits, Radius):
        return point_within(model, inits.size, rng)
    if isinstance(inits, Several):
        points = np.array([point_from(own, model, rng) for own in inits.each])
        return points[model.backend.log_density(points).argmax()]
    assert not isinstance(inits, Warm)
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
