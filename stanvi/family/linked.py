"""A correlation matrix with factors and sparse links, for dependence that is local.

Factors can't hold a time series, or an intercept and a slope that are correlated in each of many
groups. Given the global parameters, though, such a posterior's precision matrix is sparse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array, Precision
from stanvi.family.correlation import Correlation, FactorCorrelation
from stanvi.family.network import Network


@dataclass(frozen=True, eq=False)
class LinkedCorrelation(Correlation):
    """Σ = BB' + U⁻¹D²U⁻ᵀ, with U given by a `Network` and its weights. It costs O(m)."""

    loadings: Array
    specific: Array
    weights: Array
    network: Network

    @cached_property
    def innovations(self) -> FactorCorrelation:
        """The covariance of Uψ, which has factors alone."""
        return FactorCorrelation(
            self.network.multiply(self.weights, self.loadings.T).T, self.specific
        )

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def noise_dimension(self) -> int:
        return len(self.specific) + self.rank

    @property
    def log_determinant(self) -> float:
        return self.innovations.log_determinant

    @cached_property
    def precision_diagonal(self) -> Array:
        network, inverse = self.network, 1 / np.square(self.specific, dtype=float)
        as_parent = np.square(self.weights, dtype=float) * inverse[network.children]
        basis = network.multiply_transposed(self.weights, self.innovations.basis.T)
        diagonal = inverse + np.bincount(network.parents, as_parent, network.size)
        diagonal -= np.einsum("ki,ki->i", basis, basis, dtype=float)
        return np.maximum(diagonal, 1).astype(self.specific.dtype)

    @property
    def num_parameters(self) -> int:
        return self.innovations.num_parameters + len(self.weights)

    def astype(self, precision: Precision) -> Self:
        loadings, specific, weights = (
            array.astype(precision) for array in (self.loadings, self.specific, self.weights)
        )
        return type(self)(loadings, specific, weights, self.network)

    def scaled(self, scale: Array) -> list[Array]:
        ratios = scale[self.network.children] / scale[self.network.parents]
        return [self.loadings * scale[:, None], self.specific * scale, self.weights * ratios]

    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        loadings, specific, weights = arrays
        local = self.network.covariances(weights, specific * specific)[: len(specific)]
        scale = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + local).astype(specific.dtype)
        unscaled = type(self)(loadings, specific, weights, self.network).scaled(1 / scale)
        return type(self)(unscaled[0], unscaled[1], unscaled[2], self.network), scale

    def with_innovations(self, innovations: FactorCorrelation) -> Self:
        loadings = self.network.solve(self.weights, innovations.loadings.T).T
        return replace(self, loadings=loadings, specific=innovations.specific)

    def color(self, normals: Array) -> Array:
        return self.network.solve(self.weights, self.innovations.color(normals))

    def color_inverse(self, normals: Array) -> Array:
        solved = self.innovations.color_inverse(normals)
        return self.network.multiply_transposed(self.weights, solved)

    def project(self, vectors: Array) -> Array:
        return self.innovations.project(self.network.solve_transposed(self.weights, vectors))

    def solve(self, vectors: Array) -> Array:
        solved = self.innovations.solve(self.network.multiply(self.weights, vectors))
        return self.network.multiply_transposed(self.weights, solved)

    def columns(self, indices: AnyArray) -> Array:
        units = np.zeros((len(indices), len(self.specific)), self.specific.dtype)
        units[np.arange(len(indices)), indices] = 1
        return self.multiply(units)
