"""Unconstrained points as users give them."""

from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.stan.inputs.values import first_of, numbers_in


def as_rows(x: Any, dimension: int) -> tuple[Array, bool]:
    """The function returns a row for each point, and whether `x` was a single point."""
    if not (type(x) is np.ndarray and x.dtype.kind == "f"):
        if isinstance(x, dict):
            raise StanVIError("x must be unconstrained values, which unconstrain makes of a dict")
        x = numbers_in(x, "x", is_real=True)
    if x.shape == (dimension,) or (x.ndim == 0 and dimension == 1):
        return x.reshape(1, dimension).astype(float, copy=False), True
    if x.shape[1:] == (dimension,):
        return x.astype(float, copy=False), False
    raise StanVIError(
        f"x must have shape ({dimension},), as unconstrained_names does, or (n, {dimension}) "
        f"for n points, but has {x.shape}"
    )


def refuse_nan(rows: Array, is_single: bool) -> None:
    """The function raises if a coordinate is NaN, for which the model would get the blame."""
    if np.isnan(x := rows[0] if is_single else rows).any():
        raise StanVIError(f"x has {first_of(x, np.isnan(x))}")
