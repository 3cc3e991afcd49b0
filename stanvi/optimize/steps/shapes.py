"""The natural gradient of the margins' shapes.

A shape parameter also shifts and stretches its margin. The step takes those parts back out, so
that a change of skew leaves the mean and the spread to their own steps.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.correlations.full import FullCorrelation

_DEGREES = np.arange(5)
_NODES, _WEIGHTS = hermite_e.hermegauss(8)
_TO_HERMITE = (hermite_e.hermevander(_NODES, _DEGREES[-1]) * _WEIGHTS[:, None]).T / (
    _WEIGHTS.sum() * np.sqrt([[math.factorial(degree)] for degree in _DEGREES])
)
_DAMPING = 0.05
_DENSE_LIMIT = 120  # shape parameters; above it each margin is treated alone


class ShapeMetric:
    """The Fisher information of the shapes, were ψ Gaussian. It changes slowly, so is reused.

    Moving ψ by an element-wise field v has information E[Σᵢ vᵢ′²] + E[v'Σ⁻¹v]. In Hermite
    polynomials of degree k, both terms are sums, with Σᵢⱼᵏ as the covariance between margins.
    """

    def __init__(self, copula: Copula) -> None:
        size = copula.dimension
        mapped = copula.margins.linearize(np.repeat(_NODES[:, None], size, axis=1))
        per_psi = np.exp(-mapped.log_slope)
        fields = np.array([_TO_HERMITE @ (change * per_psi) for change in mapped.by_parameter])
        by_location, by_scale, shapes = fields[0], fields[1], fields[2:]
        determinant = by_location[0] * by_scale[1] - by_location[1] * by_scale[0]
        shift = (shapes[:, 0] * by_scale[1] - shapes[:, 1] * by_scale[0]) / determinant
        stretch = (shapes[:, 1] * by_location[0] - shapes[:, 0] * by_location[1]) / determinant
        pure = (shapes - shift[:, None] * by_location - stretch[:, None] * by_scale)[:, 2:]
        correlation = copula.correlation
        # A shape that starts off a saddle acts only at second order there, which its information
        # doesn't show. That curvature grows with the residuals, so with the root of the precision.
        on_saddle = np.array(copula.margins.transform.start)[:, None] != 0
        extra = 4 * on_saddle * (np.sqrt(correlation.precision_diagonal) - 1)
        damping = _DAMPING * (1 + extra)
        if isinstance(correlation, FullCorrelation) and len(pure) * size <= _DENSE_LIMIT:
            information, damping = _joint_information(pure, correlation), damping.ravel()
        else:
            weights = _DEGREES[2:, None] + correlation.precision_diagonal
            information = np.einsum("aki,bki,ki->iab", pure, pure, weights)
            damping = damping.T[:, None]
        # On a very narrow ridge, margins could bend together at no cost to first order, but every
        # later step would then leave the ridge. Damping in proportion holds them straight there.
        identity = np.eye(information.shape[-1])
        inverse = invert_each(information + identity * (damping + 3e-5 * information))
        self._inverse, self._shift, self._stretch = (
            array.astype(copula.margins.shape.dtype) for array in (inverse, shift, stretch)
        )

    def direction(self, by_margin: Array) -> Array:
        """The shapes' natural gradient, from the gradient of the rows μ, log σ and shape."""
        gradient = by_margin[2:] - self._shift * by_margin[0] - self._stretch * by_margin[1]
        if self._inverse.ndim == 2:
            return (self._inverse @ gradient.ravel()).reshape(gradient.shape)
        return np.einsum("iab,bi->ai", self._inverse, gradient)

    def compensation(self, step: Array) -> tuple[Array, Array]:
        """The changes of μ and log σ that go with this change of shape."""
        return -(self._shift * step).sum(axis=0), -(self._stretch * step).sum(axis=0)


def invert_each(matrices: Array) -> Array:
    """LAPACK's cost for each of many matrices is absurd where they have one element."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _joint_information(fields: Array, correlation: FullCorrelation) -> Array:
    count, _, size = fields.shape
    matrix = correlation.root @ correlation.root.T
    precision = correlation.inverse_root.T @ correlation.inverse_root
    degrees = _DEGREES[2:, None, None]
    kernel = precision * matrix**degrees + degrees * np.eye(size)
    information = np.einsum("aki,bkj,kij->aibj", fields, fields, kernel)
    return information.reshape(count * size, count * size)
