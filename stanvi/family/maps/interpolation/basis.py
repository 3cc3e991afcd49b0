"""The functions of the drivers that interpolate between the nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stanvi._typing import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """In the standardised drivers z, where u = center + root·z: a constant, a cubic spline along
    each axis that goes on straight beyond its knots, and the product of each two."""

    center: Array
    root: Array
    knots: Array  # a row for each axis, with zero among them, and padded with NaN

    def standardized(self, drivers: Array) -> Array:
        return (drivers - self.center) @ self._inverse.T

    def at(self, drivers: Array) -> tuple[Array, Array]:
        """The values, (functions, draws), and their slopes in u, (functions, draws, drivers)."""
        z = self.standardized(drivers)
        values, slopes = [np.ones((1, len(z)))], [np.zeros((1, *z.shape))]
        for own, spline, direction in zip(z.T, self._splines, self._inverse, strict=True):
            inside = own.clip(spline.x[0], spline.x[-1])
            slope = spline(inside, 1).T
            values.append(spline(inside).T + slope * (own - inside))
            slopes.append(slope[..., None] * direction)
        first, second = np.triu_indices(len(self.center), 1)
        values.append(z.T[first] * z.T[second])
        halves = z.T[:, None, :, None] * self._inverse[:, None]
        slopes.append(halves[first, second] + halves[second, first])
        return np.concatenate(values), np.concatenate(slopes)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def _splines(self) -> list[Any]:
        """For each knot but zero, the spline that is one there and zero at the others."""
        from scipy.interpolate import CubicSpline  # slow to import

        axes = [row[np.isfinite(row)] for row in self.knots]
        return [CubicSpline(knots, np.eye(len(knots))[:, knots != 0]) for knots in axes]
