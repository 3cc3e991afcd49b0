"""The natural gradient of the margins' shapes.

A shape parameter also shifts and stretches its margin. The step takes those parts back out, so
that a change of skew leaves the mean and the spread to their own steps.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from stanvi._typing import Array
from stanvi.family.copula import Copula

_DEGREES = np.arange(5)
_NODES, _WEIGHTS = hermite_e.hermegauss(8)
_TO_HERMITE = (hermite_e.hermevander(_NODES, _DEGREES[-1]) * _WEIGHTS[:, None]).T / (
    _WEIGHTS.sum() * np.sqrt([[math.factorial(degree)] for degree in _DEGREES])
)
_DAMPING, _SADDLE_DAMPING = 0.05, 4


class ShapeMetric:
    """The Fisher information of the shapes, were ψ Gaussian. It changes slowly, so is reused.

    Moving ψ by an element-wise field v has information E[Σᵢ vᵢ′²] + E[v'Σ⁻¹v]. In Hermite
    polynomials of degree k, both terms are sums. Each margin is treated alone.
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
        extra = _SADDLE_DAMPING * on_saddle * (np.sqrt(correlation.precision_diagonal) - 1)
        damping = _DAMPING * (1 + extra)
        weights = _DEGREES[2:, None] + correlation.precision_diagonal
        information, damping = np.einsum("aki,bki,ki->iab", pure, pure, weights), damping.T[:, None]
        identity = np.eye(information.shape[-1])
        self._inverse = invert_each(information + identity * damping)
        self._shift, self._stretch = shift, stretch

    def direction(self, by_margin: Array) -> Array:
        """The shapes' natural gradient, from the gradient of the rows μ, log σ and shape."""
        gradient = by_margin[2:] - self._shift * by_margin[0] - self._stretch * by_margin[1]
        return np.einsum("iab,bi->ai", self._inverse, gradient)

    def compensation(self, step: Array) -> tuple[Array, Array]:
        """The changes of μ and log σ that go with this change of shape."""
        return -(self._shift * step).sum(axis=0), -(self._stretch * step).sum(axis=0)


def invert_each(matrices: Array) -> Array:
    """LAPACK's cost for each of many matrices is absurd where they have one element."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)
