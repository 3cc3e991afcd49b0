"""One member of the family: a copula and, where there is one, its conditional layer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula, Noise
from stanvi.family.layer import ConditionalLayer

_CHUNK_ELEMENTS = 2**16  # temporaries of this size stay in the processor's cache


class Member(NamedTuple):
    copula: Copula
    layer: ConditionalLayer | None = None

    @property
    def chunk_rows(self) -> int:
        return max(8, _CHUNK_ELEMENTS // self.copula.dimension)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        """θ and log q(θ)."""
        x, log_density = self.copula.draw(noise)
        if self.layer is None:
            return x, log_density
        passage = self.layer.forward(x)
        return passage.theta, log_density - passage.log_jacobian

    def chunks(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """`size` draws and their log densities, a few at a time."""
        for start in range(0, size, self.chunk_rows):
            yield self.draw(self.copula.noise(min(self.chunk_rows, size - start), rng))

    def log_density(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            x, log_jacobian = self.layer.inverse(theta) if self.layer else (theta, 0.0)
            return self.copula.log_density(x) - log_jacobian
