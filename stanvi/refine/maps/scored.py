"""Draws with their gradients, from which maps are learned."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Map, inverse, pulled_back
from stanvi.support.arrays import evenly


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
