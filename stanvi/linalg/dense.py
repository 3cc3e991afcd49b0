"""Dense algebra that NumPy lacks. SciPy is slow to import, so small matrices do without it."""

import numpy as np

from stanvi._typing import Array
from stanvi.support.arrays import TINY

_SMALL = 64
_POWER_STEPS, _POWER_MARGIN = 4, 1.6
SINGULAR = 1e-12  # an eigenvalue or a pivot, where the diagonal is one


def invert_lower(lower: Array) -> Array:
    if len(lower) <= _SMALL:
        return np.linalg.inv(lower.T).T  # upper triangular, so no row is pivoted
    from scipy.linalg import lapack

    inverse, is_singular = lapack.dtrtri(lower.T)
    if is_singular:
        raise np.linalg.LinAlgError
    return inverse.T


def lower_product(left: Array, right: Array) -> Array:
    """Of two lower triangular matrices."""
    if len(left) <= _SMALL:
        return left @ right
    from scipy.linalg import blas

    return blas.dtrmm(1.0, right.T, left.T).T


def largest_eigenvalue(symmetric: Array) -> float:
    """In magnitude, and rather too large than too small."""
    if len(symmetric) <= 2 * _SMALL:
        square = symmetric @ symmetric
        return max(float(np.vdot(square, square)) ** 0.25, TINY)
    vector = symmetric[np.vecdot(symmetric, symmetric).argmax()]
    for _ in range(_POWER_STEPS):
        vector = symmetric @ (vector / (np.linalg.norm(vector) + TINY))
    return max(_POWER_MARGIN * float(np.linalg.norm(vector)), TINY)


def positive_root(symmetric: Array) -> Array:
    """The Cholesky factor, once the eigenvalues are made positive. Only the lower half is read."""
    unit = np.sqrt(np.abs(symmetric.diagonal()))
    scaled = symmetric / np.outer(unit, unit)
    if not np.isfinite(scaled).all():
        return np.full_like(symmetric, np.nan)
    values, vectors = np.linalg.eigh(scaled)
    values = np.abs(values).clip(SINGULAR * np.abs(values).max(initial=1))
    return unit[:, None] * np.linalg.cholesky((vectors * values) @ vectors.T)
