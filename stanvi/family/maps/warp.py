"""A monotone map for each driver, which gives its margin any shape: a wall, say, or a shoulder."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Layer

_LEAST_SLOPE = 0.7  # as a share of the usual one, in a warp that chains run beneath


@dataclass(frozen=True, eq=False)
class Warp(Layer):
    """The slope is linear between the knots and constant beyond. Each driver has a row."""

    drivers: AnyArray
    knots: Array
    slopes: Array
    first: Array  # the value at the first knot

    @property
    def num_parameters(self) -> int:
        return int(np.count_nonzero(self.slopes - 1) + np.count_nonzero(self.first))

    def unflattened(self) -> "Warp":
        """Returns the warp without flat stretches, which squeeze a tail shut against chains."""
        least = _LEAST_SLOPE * np.median(self.slopes, axis=1, keepdims=True)
        slopes, middle = np.maximum(self.slopes, least), self.knots.shape[1] // 2
        added = _rises(self.knots, slopes - self.slopes)[:, :middle].sum(axis=1)
        return replace(self, slopes=slopes, first=self.first - added)  # the middle stays in place

    def inverse(self, outer: Array) -> Array:
        inner, values = outer.copy(), outer[:, self.drivers]
        knot, value, slope, bend = self._pieces((values[..., None] >= self._values).sum(axis=-1))
        rise = values - value
        inner[:, self.drivers] = knot + 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * rise))
        return inner

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        outer, points = inner.copy(), inner[:, self.drivers]
        knot, value, slope, bend = self._pieces((points[..., None] >= self.knots).sum(axis=-1))
        gap = points - knot
        outer[:, self.drivers], slope = value + gap * (slope + bend * gap / 2), slope + bend * gap
        values, gradients = density(outer)
        gradients[:, self.drivers] = gradients[:, self.drivers] * slope + bend / slope
        return values + np.log(slope).sum(axis=1), gradients

    @cached_property
    def _values(self) -> Array:
        return np.cumsum(np.column_stack([self.first, _rises(self.knots, self.slopes)]), axis=1)

    def _pieces(self, passed: AnyArray) -> tuple[Array, Array, Array, Array]:
        bends = np.zeros((len(self.knots), self.knots.shape[1] + 1))
        bends[:, 1:-1] = np.diff(self.slopes) / np.diff(self.knots)
        driver = np.arange(len(self.knots))
        start = driver, np.maximum(passed - 1, 0)
        return self.knots[start], self._values[start], self.slopes[start], bends[driver, passed]


def _rises(knots: Array, slopes: Array) -> Array:
    """Returns how far each driver's map rises from one knot to the next."""
    return np.diff(knots) * (slopes[:, 1:] + slopes[:, :-1]) / 2
