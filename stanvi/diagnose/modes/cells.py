"""A share of the space for each mode, so that it can be judged and sampled by itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array

_DRAWS_A_DIMENSION = 4  # with fewer, the covariances are taken to be diagonal
_RIDGE = 1e-10


class Cell(NamedTuple):
    """One side of a plane for each other mode."""

    normals: Array
    offsets: Array

    def contains(self, points: Array) -> AnyArray:
        return np.asarray((points @ self.normals.T < self.offsets).all(axis=1))


def cell_of(own: Array, others: Sequence[Array], least_share: float = 0.0) -> Cell:
    """From each mode's draws. It reaches at least that share of the way to each of the others.

    With no such share, two modes get the same plane, so their cells never overlap.
    """
    normals, offsets = zip(*(_plane(own, other, least_share) for other in others), strict=True)
    return Cell(np.array(normals), np.array(offsets))


def _plane(first: Array, second: Array, least_share: float) -> tuple[Array, float]:
    """Across Fisher's discriminant, and as many of its own sds from each."""
    unit = np.hypot(first.std(axis=0), second.std(axis=0))
    normal = (second.mean(axis=0) - first.mean(axis=0)) / unit
    if 1 < len(unit) <= min(len(first), len(second)) / _DRAWS_A_DIMENSION:
        pooled = np.cov((first / unit).T) + np.cov((second / unit).T)
        normal = np.linalg.solve(pooled + _RIDGE * np.eye(len(unit)), normal)
    near, far = first @ (normal / unit), second @ (normal / unit)
    share = max(near.std() / (near.std() + far.std()), least_share)
    return normal / unit, float(near.mean() + share * (far.mean() - near.mean()))
