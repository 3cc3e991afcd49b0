"""Lets the other coordinates' locations follow products of the slowest drivers.

An intercept that trades off against non-centred effects, say, moves them in inverse proportion to
their scale.
"""

from dataclasses import dataclass

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.family.maps.learned.gaussian import features


@dataclass(frozen=True, eq=False)
class Bend(Map):
    """Adds a quadratic form in some drivers' `features`."""

    drivers: AnyArray
    coefficients: Array  # a row for each ordered pair of features

    def inverse(self, outer: Array) -> Array:
        return outer - pairs_of(features(outer[:, self.drivers])[0]) @ self.coefficients

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        terms, slopes = features(inner[:, self.drivers])
        values, gradients = density(inner + pairs_of(terms) @ self.coefficients)
        by_pair = (gradients @ self.coefficients.T).reshape(*terms.shape, -1)
        pulled = gradients.copy()
        pulled[:, self.drivers] += 2 * np.vecdot(by_pair[:, 1:], terms[:, None]) * slopes
        return values, pulled


def pairs_of(terms: Array) -> Array:
    return (terms[:, None] * terms[..., None]).reshape(len(terms), -1)
