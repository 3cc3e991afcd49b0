"""What a fit needs of a model beyond the optimiser's `Target`."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from stanvi._typing import Array
from stanvi.target import Target


class Backend(Target, Protocol):
    coordinates: list[str]  # the unconstrained parameters' dotted names
    columns: list[str]  # the outputs' dotted names: parameters first
    parameter_count: int  # how many of the columns are parameters
    thread_safe: bool
    data_size: int  # roughly how many numbers the data hold

    def constrain(self, points: Array, seed: int) -> tuple[Array, list[str]]:
        """A row of outputs for each point, and a message for each row that is left with NaNs."""

    def parameters(self, points: Array) -> Array:
        """The parameters' columns alone, which is cheap. NaN where they can't be constrained."""

    def points_of(self, parameters: Array) -> Array:
        """The inverse of `parameters`. Raises RuntimeError where a row is out of bounds."""

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        """Raises RuntimeError where the values are incomplete or out of bounds."""

    def rejection(self, point: Array) -> str | None:
        """The model's own words for why it rejects a point."""


def unconstrained(backend: Backend, parameters: Array) -> Array | None:
    """None if rounding has put a draw on a bound, or beyond it."""
    try:
        points = backend.points_of(parameters)
    except RuntimeError:
        return None
    return points if np.isfinite(points).all() else None
