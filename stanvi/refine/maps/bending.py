"""Learns a bend by regression, from the part of each gradient that a Gaussian would not have."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.learned.bending import Bend, pairs_of
from stanvi.family.maps.learned.gaussian import features
from stanvi.refine.maps.scored import Scored

_RIDGE, _NEWTON_STEPS = 0.01, 2
_USUAL = 0.8  # the share of the draws that get their full weight; the rest fit worst


def learn_bend(inner: Scored, drivers: AnyArray, directions: Array) -> Bend:
    """Only along these directions, where the data are strong and so the bends are sharp."""
    products = pairs_of(features(inner.points[:, drivers])[0])
    ridge = _RIDGE * len(products) * np.eye(products.shape[1])
    bend = Bend(drivers, np.zeros((len(ridge), inner.points.shape[1])))
    for _ in range(_NEWTON_STEPS):
        misfits = (bend.inverse(inner.points) + inner.gradients) @ directions.T
        sizes = np.vecdot(misfits, misfits)
        weighted = products.T * np.minimum(np.quantile(sizes, _USUAL) / sizes, 1)
        step = np.linalg.solve(weighted @ products + ridge, weighted @ misfits) @ directions
        bend = Bend(drivers, bend.coefficients + step)
    return bend
