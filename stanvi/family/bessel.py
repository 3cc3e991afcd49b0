"""log K, the modified Bessel function of the second kind, where K itself overflows."""

import numpy as np
from scipy import special

from stanvi._typing import Array

_LARGE_ORDER = 60

# Debye's polynomials U_k(p) / p^k in powers of p², highest first (DLMF 10.41.10).
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
    np.array([185910725, -446185740, 349922430, -94121676, 4465125]) / 39813120,
)


def log_bessel_k(order: float, z: Array) -> Array:
    order = abs(order)
    if order >= _LARGE_ORDER:
        return _uniform_expansion(order, z)
    scaled = special.kve(order, z)
    near_zero = special.gammaln(order) + order * np.log(2 / z) - np.log(2)
    far_out = 0.5 * np.log(np.pi / (2 * z)) - z
    fallback = np.where(z < 1, near_zero, far_out)
    return np.where(np.isfinite(scaled), np.log(scaled) - z, fallback)


def _uniform_expansion(order: float, z: Array) -> Array:
    """DLMF 10.41.4."""
    ratio = z / order
    root = np.hypot(1, ratio)
    series = 1 + sum(
        np.polyval(polynomial, root**-2) * (-1 / (order * root)) ** (k + 1)
        for k, polynomial in enumerate(_DEBYE)
    )
    eta = root + np.log(ratio / (1 + root))
    return 0.5 * np.log(np.pi / (2 * order * root)) - order * eta + np.log(series)
