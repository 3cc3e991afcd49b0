"""One member of the family: the paper's copula, and the maps that its draws pass through."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula, Noise
from stanvi.family.maps.base import GaussianLayer, Layer, Map, forward, inverse
from stanvi.family.maps.conditional.layer import ConditionalLayer

_CHUNK_ELEMENTS = 2**16  # temporaries of this size stay in the processor's cache


class Member(NamedTuple):
    copula: Copula
    maps: tuple[Map, ...] = ()  # from the outermost

    @property
    def conditional(self) -> ConditionalLayer | None:
        """The one map that an ascent learns, which is always the innermost."""
        return next((last for last in self.maps[-1:] if isinstance(last, ConditionalLayer)), None)

    @property
    def gaussian_layer(self) -> GaussianLayer | None:
        return next((each for each in self.maps if isinstance(each, GaussianLayer)), None)

    @property
    def fixed(self) -> tuple[Map, ...]:
        """The maps that were measured, and that no step changes."""
        return self.maps[:-1] if self.conditional else self.maps

    @property
    def inner(self) -> "Member":
        """What lies beneath the fixed maps."""
        return Member(self.copula, self.maps[len(self.fixed) :])

    def beneath(self, *maps: Map) -> "Member":
        return Member(self.copula, (*maps, *self.maps))

    @property
    def drivers(self) -> list[int]:
        layers = [each for each in self.maps if isinstance(each, Layer)]
        return list(dict.fromkeys(driver for each in layers for driver in each.drivers.tolist()))

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    @property
    def num_parameters(self) -> int:
        return self.copula.num_parameters + sum(each.num_parameters for each in self.maps)

    @property
    def chunk_rows(self) -> int:
        return max(8, _CHUNK_ELEMENTS // self.dimension)

    def noise(self, size: int, rng: np.random.Generator) -> Noise:
        return self.copula.noise(size, rng)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        """θ and log q(θ)."""
        x, log_density = self.copula.draw(noise)
        theta, log_jacobian = forward(self.maps, x)
        return theta, log_density - log_jacobian

    def chunks(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """`size` draws and their log densities, a few at a time."""
        for start in range(0, size, self.chunk_rows):
            yield self.draw(self.noise(min(self.chunk_rows, size - start), rng))

    def log_density(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            x = inverse(self.maps, theta)
            return self.copula.log_density(x) - forward(self.maps, x)[1]
