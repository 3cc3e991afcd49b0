"""A sparse Hessian in some of the coordinates, from a few gradients."""

from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.linalg.colouring import Colouring
from stanvi.target import MeteredTarget

_STEP = 1e-4


class Expansion(NamedTuple):
    """Of the log density in those coordinates. NaN where the model rejects."""

    precision: Array  # minus the Hessian, at each entry of the pattern
    gradient: Array

    def less(self, other: "Expansion") -> "Expansion":
        return Expansion(self.precision - other.precision, self.gradient - other.gradient)


class Hessians(Colouring):
    def __init__(self, target: MeteredTarget, others: AnyArray, unit: Array, pattern: Any) -> None:
        """`unit` is roughly each of the `others`' conditional standard deviation."""
        super().__init__(pattern)
        self.target, self.others, self.unit = target, others, unit

    @property
    def cost(self) -> int:
        """In gradients."""
        return int(self.colours.max()) + 2

    def at(self, point: Array, step: float = _STEP, among: AnyArray | None = None) -> Expansion:
        """The `step` is in units. With `among`, a mask, only the entries between those coordinates
        can be trusted."""
        self.target.halt_if_expired()
        colours = np.unique(self.colours if among is None else self.colours[among])
        points = np.repeat(point[None], len(colours) + 1, axis=0)
        points[1:, self.others] += (self.colours == colours[:, None]) * (step * self.unit)
        values, gradients = self.target.log_density_gradient(points)
        gradients = gradients[:, self.others]
        gradients[~np.isfinite(values)] = np.nan
        source = np.zeros(self.cost, dtype=int)
        source[colours] = np.arange(1, len(points))
        change = gradients[0, self.read] - gradients[source[self.colours[self.moved]], self.read]
        change /= step * self.unit[self.moved]
        return Expansion(self.symmetric(change), gradients[0])

    def pick(self, entries: Array, rows: AnyArray, columns: AnyArray) -> Array:
        """From the last axis of `entries`, with zeros outside the pattern."""
        keys, wanted = self.rows * self.size + self.columns, rows * self.size + columns
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, entries[..., places], 0)

    def entries(self, matrix: Any) -> Array:
        return matrix.tocsr()[self.rows, self.columns]
