"""A monotone map for each driver, which gives its margin any shape: a wall, say, or a shoulder."""

from typing import NamedTuple, Self

import numpy as np

from stanvi._typing import AnyArray, Array


class Warp(NamedTuple):
    """The slope is linear between the knots and constant beyond. Each driver has a row."""

    knots: Array
    slopes: Array
    first: Array  # the value at the first knot

    @classmethod
    def identity(cls, drivers: int) -> Self:
        return cls(np.tile([0.0, 1.0], (drivers, 1)), np.ones((drivers, 2)), np.zeros(drivers))

    @property
    def is_identity(self) -> bool:
        return bool((self.slopes == 1).all() and (self.first == self.knots[:, 0]).all())

    def select(self, drivers: AnyArray) -> Self:
        return type(self)(self.knots[drivers], self.slopes[drivers], self.first[drivers])

    def forward(self, points: Array) -> tuple[Array, Array, Array]:
        """The values, the slopes, and the derivatives of the log slopes."""
        if self.is_identity:
            return points, np.ones_like(points), np.zeros_like(points)
        knot, value, slope, bend = self._pieces((points[..., None] >= self.knots).sum(axis=-1))
        gap = points - knot
        return (
            value + gap * (slope + bend * gap / 2),
            slope + bend * gap,
            bend / (slope + bend * gap + 1e-300),
        )

    def inverse(self, values: Array) -> Array:
        knot, value, slope, bend = self._pieces((values[..., None] >= self._values).sum(axis=-1))
        rise = values - value
        return knot + 2 * rise / (slope + np.sqrt(slope * slope + 2 * bend * rise))

    @property
    def _values(self) -> Array:
        rises = np.diff(self.knots) * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2
        return np.cumsum(np.column_stack([self.first, rises]), axis=1)

    def _pieces(self, passed: AnyArray) -> tuple[Array, Array, Array, Array]:
        bends = np.zeros((len(self.knots), self.knots.shape[1] + 1))
        bends[:, 1:-1] = np.diff(self.slopes) / np.diff(self.knots)
        driver = np.arange(len(self.knots))
        start = driver, np.maximum(passed - 1, 0)
        return self.knots[start], self._values[start], self.slopes[start], bends[driver, passed]
