"""What every map offers, and how several are composed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.support.flattening import flattened
from stanvi.target import Target, with_rejections

Density = Callable[[Array], tuple[Array, Array]]  # log densities, and their gradients


class Map(ABC):
    """A smooth bijection from inner coordinates to outer ones. Arrays have a row for each point.

    A subclass is a dataclass of arrays, or of tuples of them, and is saved field by field.
    """

    @abstractmethod
    def inverse(self, outer: Array) -> Array: ...

    @abstractmethod
    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        """The log density with the log Jacobian, and its gradient in the inner coordinates.

        It may call `density` on a few rows at a time, in order, and overwrite what that returns.
        """

    def forward(self, inner: Array) -> tuple[Array, Array]:
        """The outer points and the log Jacobian. A subclass can spare the gradient's work."""
        outer = []

        def flat(points: Array) -> tuple[Array, Array]:
            outer.append(points.copy())
            return np.zeros(len(points)), np.zeros_like(points)

        log_jacobian = self.pull_back(flat, inner)[0]
        return np.vstack(outer), log_jacobian

    @property
    def num_parameters(self) -> int:
        return sum(a.size for a in flattened(self, "").values() if a.dtype.kind == "f")


class Layer(Map):
    """A map whose action on each coordinate depends on a few *drivers* alone."""

    drivers: AnyArray


class GaussianLayer(Layer):
    """It gives standard normal `others` a Gaussian distribution for each value of the drivers."""

    others: AnyArray  # in the order of elimination


Maps = Sequence[Map]  # from the outermost, as functions are composed


def forward(maps: Maps, points: Array) -> tuple[Array, Array]:
    total = np.zeros(len(points))
    for each in reversed(maps):
        points, log_jacobian = each.forward(points)
        total += log_jacobian
    return points, total


def inverse(maps: Maps, points: Array) -> Array:
    for each in maps:
        points = each.inverse(points)
    return points


def pulled_back(maps: Maps, density: Density) -> Density:
    for each in maps:
        density = partial(each.pull_back, density)
    return density


class PulledBack:
    """A target in the inner coordinates of some maps."""

    def __init__(self, target: Target, maps: Maps) -> None:
        self._target, self._maps, self.dimension = target, maps, target.dimension

    def log_density(self, points: Array) -> Array:
        theta, log_jacobian = forward(self._maps, points)
        values = self._target.log_density(theta) + log_jacobian
        return np.where(np.isfinite(values), values, -np.inf)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        return with_rejections(*pulled_back(self._maps, self._target.log_density_gradient)(points))
