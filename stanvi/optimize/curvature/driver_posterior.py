"""The drivers' posterior with the others integrated out, and its peaks.

The joint mode of a hierarchical model is the neck of a funnel, but that of this marginal is where
the mass is.
"""

from functools import partial

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.base import PulledBack
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.linalg.newton import Peak, by_gradients, newton
from stanvi.target import Target

_WIDEST = 1.0  # of a driver's sd, on the log scale
_ARRIVED = 0.1  # a squared step for each driver


class DriverPosterior:
    def __init__(self, target: Target, layer: CurvatureLayer, noise: Array) -> None:
        """The others are integrated by the mean over the rows of `noise`."""
        self._pulled, self._layer, self._noise = PulledBack(target, [layer]), layer, noise
        self.dimension = len(layer.drivers)

    def log_density(self, points: Array) -> Array:
        return self._averaged(self._pulled.log_density(self._inner(points)))

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._pulled.log_density_gradient(self._inner(points))
        return self._averaged(values), self._averaged(gradients[:, self._layer.drivers])

    def nearest_peak(self, point: Array, root: Array) -> Peak[Array]:
        expand = partial(by_gradients, self, 1.0, central=True)
        return newton(expand, Peak(point, root), _ARRIVED * self.dimension, _WIDEST)

    def _inner(self, drivers: Array) -> Array:
        layer, size = self._layer, self._pulled.dimension
        points = np.empty((len(self._noise), len(drivers), size))
        points[..., layer.drivers], points[..., layer.others] = drivers, self._noise[:, None]
        return points.reshape(-1, size)

    def _averaged(self, rows: Array) -> Array:
        return rows.reshape(len(self._noise), -1, *rows.shape[1:]).mean(axis=0)
