"""Takes the skew out of some coordinates, such as the log of a scale that may be near zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.family.margins import Margins
from stanvi.family.transforms import YeoJohnson


@dataclass(frozen=True, eq=False)
class Skew(Map):
    columns: AnyArray
    location: Array
    scale: Array
    shape: Array

    @cached_property
    def _margins(self) -> Margins:
        return Margins(YeoJohnson(), self.location, self.scale, self.shape)

    def inverse(self, outer: Array) -> Array:
        inner = outer.copy()
        inner[:, self.columns] = self._margins.to_psi(outer[:, self.columns])
        return inner

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        outer = inner.copy()
        outer[:, self.columns], log_slope, bend, _ = self._margins.linearize(inner[:, self.columns])
        values, gradients = density(outer)
        pulled = gradients.copy()
        pulled[:, self.columns] = gradients[:, self.columns] * np.exp(log_slope) + bend
        return values + log_slope.sum(axis=1), pulled
