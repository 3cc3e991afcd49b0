"""What the curvature layer and the interpolated layer have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.curvature.warp import Warp

Density = Callable[[Array], tuple[Array, Array]]  # log densities, and their gradients


class GaussianLayer(ABC):
    """A map that gives standard normal ε a Gaussian distribution for each value of the drivers.

    It is linear in the `others`. The drivers pass through a `Warp`, and a subclass sees them after.
    """

    drivers: AnyArray
    others: AnyArray  # in the order of elimination
    warp: Warp

    @property
    @abstractmethod
    def num_parameters(self) -> int: ...

    def with_warp(self, warp: Warp) -> Self:
        warped = copy(self)  # with all that is cached, none of which depends on the warp
        object.__setattr__(warped, "warp", warp)
        return warped

    def forward(self, inner: Array) -> tuple[Array, Array]:
        """θ, and the log Jacobian."""
        theta, slopes, _ = self._warped(inner)
        return theta, np.log(slopes).sum(axis=1) + self._forward(theta)

    def inverse(self, theta: Array) -> tuple[Array, Array]:
        """The point before the layer, and the log Jacobian of the forward map there."""
        inner = theta.copy()
        log_jacobian = self._inverse(inner)
        inner[:, self.drivers] = self.warp.inverse(theta[:, self.drivers])
        slopes = self.warp.forward(inner[:, self.drivers])[1]
        return inner, np.log(slopes).sum(axis=1) + log_jacobian

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        """log p(θ) + log Jacobian, and its gradient, at points before the layer."""
        points, slopes, bends = self._warped(inner)
        values, gradients = self._pull_back(density, points)
        gradients[:, self.drivers] = gradients[:, self.drivers] * slopes + bends
        return values + np.log(slopes).sum(axis=1), gradients

    def linear_form(self, inner: Array, index: int) -> tuple[Array, Array]:
        """The constant and the gradient of one parameter in ε, at each point's drivers."""
        unit, centers = np.eye(1, inner.shape[1], index), inner.copy()
        centers[:, self.others] = 0
        gradients = self.pull_back(lambda theta: (0 * theta[:, 0], 0 * theta + unit), centers)[1]
        return self.forward(centers)[0][:, index], gradients[:, self.others]

    @abstractmethod
    def _forward(self, points: Array) -> Array:
        """Overwrites ε with x, and returns the log Jacobian."""

    @abstractmethod
    def _inverse(self, points: Array) -> Array:
        """Overwrites x with ε, and returns the same."""

    @abstractmethod
    def _pull_back(self, density: Density, points: Array) -> tuple[Array, Array]: ...

    def _warped(self, inner: Array) -> tuple[Array, Array, Array]:
        points = inner.copy()
        points[:, self.drivers], slopes, bends = self.warp.forward(inner[:, self.drivers])
        return points, slopes, bends


def even_slices(count: int, most: int) -> list[slice]:
    parts = -(-count // most)
    return [slice(part * count // parts, (part + 1) * count // parts) for part in range(parts)]
