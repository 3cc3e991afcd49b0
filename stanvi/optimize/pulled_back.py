"""A target as it is seen from before a Gaussian layer."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.driven import GaussianLayer
from stanvi.target import Target, with_rejections


class PulledBack:
    """A target in the coordinates before the layer."""

    def __init__(self, target: Target, curvature: GaussianLayer) -> None:
        self._target, self._curvature, self.dimension = target, curvature, target.dimension

    def log_density(self, points: Array) -> Array:
        theta, log_jacobian = self._curvature.forward(points)
        values = self._target.log_density(theta) + log_jacobian
        return np.where(np.isfinite(values), values, -np.inf)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        return with_rejections(
            *self._curvature.pull_back(self._target.log_density_gradient, points)
        )


def seen_through(target: Target, curvature: GaussianLayer | None) -> Target:
    return PulledBack(target, curvature) if curvature else target
