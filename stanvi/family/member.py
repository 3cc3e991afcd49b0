"""One member of the family: a copula, then a conditional layer and a curvature layer, if any."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array, Precision
from stanvi.family.conditional.layer import Coefficients, ConditionalLayer
from stanvi.family.copula import Copula, Noise
from stanvi.family.driven import GaussianLayer
from stanvi.family.margins import Margins

_CHUNK_ELEMENTS = 2**16  # temporaries of this size stay in the processor's cache


class Member(NamedTuple):
    copula: Copula
    layer: ConditionalLayer | None = None
    curvature: GaussianLayer | None = None

    @property
    def inner(self) -> "Member":
        """What comes before the curvature layer. It is all that an optimiser's steps see."""
        return Member(self.copula, self.layer)

    @property
    def drivers(self) -> list[int]:
        """Of either layer."""
        layers = [part for part in (self.curvature, self.layer) if part]
        return list(dict.fromkeys(driver for part in layers for driver in part.drivers.tolist()))

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    @property
    def num_parameters(self) -> int:
        return sum(part.num_parameters for part in self if part)

    @property
    def chunk_rows(self) -> int:
        return max(8, _CHUNK_ELEMENTS // self.dimension)

    def astype(self, precision: Precision) -> "Member":
        assert not self.curvature
        copula, layer, margins = self.copula, self.layer, self.copula.margins
        arrays = margins.location, margins.scale, margins.shape
        margins = Margins(margins.transform, *(array.astype(precision) for array in arrays))
        if layer:
            center, spread = layer.center.astype(precision), layer.spread.astype(precision)
            terms = Coefficients(*(term.astype(precision) for term in layer.coefficients))
            layer = replace(layer, center=center, spread=spread, coefficients=terms)
        return Member(
            Copula(margins, copula.generator, copula.correlation.astype(precision)), layer
        )

    def affine(self, shift: Array, factor: Array) -> "Member":
        """The distribution of shift + factor · θ, for positive factors."""
        assert not self.curvature
        copula, layer, margins = self.copula, self.layer, self.copula.margins
        margins = replace(
            margins, location=shift + factor * margins.location, scale=factor * margins.scale
        )
        if layer:
            anchor, log_scale, offset = layer.coefficients
            anchor, own = anchor * factor, factor[layer.drivers]
            anchor[0] += shift
            anchor[0, layer.drivers[0]] = 0  # the first driver passes through unchanged
            layer = replace(
                layer,
                center=shift[layer.drivers] + own * layer.center,
                spread=own * layer.spread,
                coefficients=Coefficients(anchor, log_scale, offset * factor),
            )
        return Member(replace(copula, margins=margins), layer)

    def noise(self, size: int, rng: np.random.Generator) -> Noise:
        return self.copula.noise(size, rng)

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        """θ and log q(θ)."""
        x, log_density = self.copula.draw(noise)
        theta, log_jacobian = self.through_layers(x)
        return theta, log_density - log_jacobian

    def through_layers(self, x: Array) -> tuple[Array, Array]:
        """θ from a draw of the copula, and the log Jacobian."""
        total = np.zeros(len(x))
        for part in (self.layer, self.curvature):
            if part:
                x, log_jacobian = part.forward(x)[:2]
                total += log_jacobian
        return x, total

    def chunks(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """`size` draws and their log densities, a few at a time."""
        for start in range(0, size, self.chunk_rows):
            yield self.draw(self.noise(min(self.chunk_rows, size - start), rng))

    def log_density(self, theta: Array) -> Array:
        log_density = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            for part in (self.curvature, self.layer):
                if part:
                    theta, log_jacobian = part.inverse(theta)
                    log_density -= log_jacobian
            return log_density + self.copula.log_density(theta)
