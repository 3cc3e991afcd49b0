"""A Gaussian for the drivers, with the others integrated out.

The joint mode of a hierarchical model is the neck of a funnel, but that of this marginal is where
the mass is. So it also reopens a scale that the start has let collapse.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.optimize.target import PulledBack, Target

_ITERATIONS = 8
_LENGTHS = np.array([2, 1, 0.5, 0.25, 0.1, 0.02])[:, None]
_FAR = np.array([-6.0, -3.0, 3.0, 6.0])
_WIDEST = 1.0  # on the log scale: a flat side of the marginal has no curvature to go by


def marginal_mode(
    target: Target, layer: CurvatureLayer, noise: Array, point: Array, frame: Array
) -> tuple[Array, Array]:
    """By Newton's method, from a guess at the mode and at a root of the covariance.

    The others are integrated by the mean over the rows of `noise`.
    """
    pulled, size = PulledBack(target, layer), len(point)

    def inner(drivers: Array) -> Array:
        points = np.empty((len(noise), len(drivers), target.dimension))
        points[..., layer.drivers], points[..., layer.others] = drivers, noise[:, None]
        return points.reshape(-1, target.dimension)

    def heights(drivers: Array) -> Array:
        return pulled.log_density(inner(drivers)).reshape(len(noise), -1).mean(axis=0)

    # A small scale has a plateau, from which only a long step shows that the data want more.
    far = point + np.vstack([np.zeros(size), *(_FAR[:, None, None] * np.eye(size))])
    point = far[heights(far).argmax()]
    for _ in range(_ITERATIONS):
        around = point + np.vstack([np.zeros(size), frame.T, -frame.T])
        values, gradients = pulled.log_density_gradient(inner(around))
        if not np.isfinite(values).all():
            frame = frame / 3
            continue
        slopes = gradients[:, layer.drivers].reshape(len(noise), -1, size).mean(axis=0)
        hessian = (slopes[1 + size :] - slopes[1 : 1 + size]) @ frame / 2
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        axes, widths, _ = np.linalg.svd(
            frame @ axes / np.sqrt(np.clip(np.abs(curvatures), 0.1, 1e4))
        )
        frame = axes * np.minimum(widths, _WIDEST)
        newton = slopes[0] @ frame
        if newton @ newton < 0.1 * size and (curvatures[0] > 0.25 or widths[0] > _WIDEST):
            break
        trials = point + _LENGTHS * (frame @ newton)
        found = heights(trials)
        if not found.max() > values[:: len(around)].mean():
            break
        point = trials[found.argmax()]
    return point, frame
