"""Lets the other coordinates' locations follow products of the slowest drivers.

An intercept that trades off against non-centred effects, say, moves them in inverse proportion to
their scale.
"""

from dataclasses import dataclass

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.refine.maps.gaussian import features
from stanvi.refine.maps.scored import Scored

_RIDGE, _NEWTON_STEPS = 0.01, 2
_USUAL = 0.8  # the share of the draws that get their full weight; the rest fit worst


@dataclass(frozen=True, eq=False)
class Bend(Map):
    """Adds a quadratic form in some drivers' `features`."""

    drivers: AnyArray
    coefficients: Array  # a row for each ordered pair of features

    def inverse(self, outer: Array) -> Array:
        return outer - _products(features(outer[:, self.drivers])[0]) @ self.coefficients

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        terms, slopes = features(inner[:, self.drivers])
        values, gradients = density(inner + _products(terms) @ self.coefficients)
        by_pair = (gradients @ self.coefficients.T).reshape(*terms.shape, -1)
        pulled = gradients.copy()
        pulled[:, self.drivers] += 2 * np.vecdot(by_pair[:, 1:], terms[:, None]) * slopes
        return values, pulled


def learn_bend(inner: Scored, drivers: AnyArray, directions: Array) -> Bend:
    """Only along these directions, where the data are strong and so the bends are sharp."""
    products = _products(features(inner.points[:, drivers])[0])
    ridge = _RIDGE * len(products) * np.eye(products.shape[1])
    bend = Bend(drivers, np.zeros((len(ridge), inner.points.shape[1])))
    for _ in range(_NEWTON_STEPS):
        misfits = (bend.inverse(inner.points) + inner.gradients) @ directions.T
        sizes = np.vecdot(misfits, misfits)
        weighted = products.T * np.minimum(np.quantile(sizes, _USUAL) / sizes, 1)
        step = np.linalg.solve(weighted @ products + ridge, weighted @ misfits) @ directions
        bend = Bend(drivers, bend.coefficients + step)
    return bend


def _products(terms: Array) -> Array:
    return (terms[:, None] * terms[..., None]).reshape(len(terms), -1)
