"""The drivers' posterior with the others integrated out, and its peaks.

The joint mode of a hierarchical model is the neck of a funnel, but that of this marginal is where
the mass is.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.optimize.pulled_back import PulledBack
from stanvi.target import Target

_ITERATIONS = 8
_LENGTHS = np.array([2, 1, 0.5, 0.25, 0.1, 0.02])[:, None]
_WIDEST = 1.0  # on the log scale: a flat side of the marginal has no curvature to go by
_CURVATURES = 0.1, 1e4  # the least and the most that one iteration believes, once whitened
# A squared step for each driver; a curvature that the differences resolve.
_ARRIVED, _MEASURED = 0.1, 0.25


class Peak(NamedTuple):
    point: Array
    root: Array  # a root of the covariance


class DriverPosterior:
    def __init__(self, target: Target, layer: CurvatureLayer, noise: Array) -> None:
        """The others are integrated by the mean over the rows of `noise`."""
        self._pulled, self._layer, self._noise = PulledBack(target, layer), layer, noise

    def log_densities(self, drivers: Array) -> Array:
        values = self._pulled.log_density(self._inner(drivers))
        return values.reshape(len(self._noise), -1).mean(axis=0)

    def nearest_peak(self, guess: Peak) -> Peak:
        """By Newton's method."""
        (point, root), size = guess, len(guess.point)
        for _ in range(_ITERATIONS):
            around = point + np.vstack([np.zeros(size), root.T, -root.T])
            values, gradients = self._pulled.log_density_gradient(self._inner(around))
            if not np.isfinite(values).all():
                root = root / 3
                continue
            slopes = gradients[:, self._layer.drivers].reshape(-1, len(around), size).mean(axis=0)
            hessian = (slopes[1 + size :] - slopes[1 : 1 + size]) @ root / 2
            curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            whitening = root @ axes / np.sqrt(np.clip(np.abs(curvatures), *_CURVATURES))
            axes, widths, _ = np.linalg.svd(whitening)
            root = axes * np.minimum(widths, _WIDEST)
            newton = slopes[0] @ root
            if newton @ newton < _ARRIVED * size and (
                curvatures[0] > _MEASURED or widths[0] > _WIDEST
            ):
                break
            trials = point + _LENGTHS * (root @ newton)
            found = self.log_densities(trials)
            if not found.max() > values[:: len(around)].mean():
                break
            point = trials[found.argmax()]
        return Peak(point, root)

    def _inner(self, drivers: Array) -> Array:
        layer, size = self._layer, self._pulled.dimension
        points = np.empty((len(self._noise), len(drivers), size))
        points[..., layer.drivers], points[..., layer.others] = drivers, self._noise[:, None]
        return points.reshape(-1, size)
