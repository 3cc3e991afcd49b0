"""The learned maps as one layer, beneath which every coordinate keeps its place."""

from dataclasses import dataclass

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Layer, Maps, inverse, pulled_back
from stanvi.family.maps.learned.bending import Bend
from stanvi.family.maps.learned.centring import Centring
from stanvi.family.maps.learned.gaussian import Affine, Local, LowRank
from stanvi.family.maps.learned.skew import Skew


@dataclass(frozen=True, eq=False)
class LearnedLayer(Layer):
    """Each tuple has one map, or none."""

    drivers: AnyArray
    centring: tuple[Centring, ...]
    skew: tuple[Skew, ...]
    affine: Affine
    low_rank: LowRank
    local: Local
    bend: tuple[Bend, ...]

    @property
    def parts(self) -> Maps:
        """Beneath these, the drivers come first."""
        return *self.centring, *self.skew, self.affine, self.low_rank, self.local, *self.bend

    def inverse(self, outer: Array) -> Array:
        return inverse(self.parts, outer).take(self.affine.places, axis=1)

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        values, pulled = pulled_back(self.parts, density)(inner.take(self.affine.order, axis=1))
        return values, pulled.take(self.affine.places, axis=1)
