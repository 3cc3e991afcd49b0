"""What every map offers, and how several are joined."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.driven import Density, GaussianLayer
from stanvi.support.arrays import evenly


class Map(Protocol):
    """A smooth bijection from inner coordinates to outer ones. Arrays have a row for each point."""

    def inverse(self, outer: Array) -> Array: ...

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        """The log density of the inner coordinates, up to a constant, and its gradient."""


class Scored(NamedTuple):
    """Points, and the gradient of the log density at each."""

    points: Array
    gradients: Array

    def rows(self, chosen: AnyArray) -> "Scored":
        return Scored(self.points[chosen], self.gradients[chosen])

    def at_most(self, count: int) -> "Scored":
        return self.rows(evenly(len(self.points), count))

    def beneath(self, *maps: Map) -> "Scored":
        """The same, in the inner coordinates of maps that are given from the outermost."""
        inner = inverse(maps, self.points)
        used = 0

        def known(outer: Array) -> tuple[Array, Array]:
            nonlocal used  # a layer asks for a few rows at a time, and overwrites them
            used += len(outer)
            return np.zeros(len(outer)), self.gradients[used - len(outer) : used].copy()

        return Scored(inner, pulled_back(maps, known)(inner)[1])


class Layer(NamedTuple):
    """A fit's Gaussian layer."""

    layer: GaussianLayer

    def inverse(self, outer: Array) -> Array:
        return self.layer.inverse(outer)[0]

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        return self.layer.pull_back(density, inner)


def pulled_back(maps: Sequence[Map], density: Density) -> Density:
    for outer in maps:
        density = partial(outer.pull_back, density)
    return density


def inverse(maps: Sequence[Map], points: Array) -> Array:
    for outer in maps:
        points = outer.inverse(points)
    return points
