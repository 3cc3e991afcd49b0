"""A correlation matrix in factor form, with sparse links if it needs them.

Factors can't hold a time series, or an intercept and a slope that are correlated in each of many
groups. Given the global parameters, though, such a posterior's precision matrix is sparse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array, Precision
from stanvi.family.correlations.base import SphericalCorrelation
from stanvi.family.correlations.network import NO_LINKS, Links
from stanvi.family.correlations.woodbury import LowRank


@dataclass(frozen=True, eq=False)
class FactorCorrelation(SphericalCorrelation):
    """Σ = BB' + U⁻¹D²U⁻ᵀ. Without links U is the identity, and this is the paper's form."""

    loadings: Array
    specific: Array
    links: Links = NO_LINKS

    def __post_init__(self) -> None:
        object.__setattr__(self, "loadings", np.asfortranarray(self.loadings))

    @classmethod
    def independent(cls, dimension: int, rank: int = 0) -> Self:
        return cls(np.zeros((dimension, rank)), np.ones(dimension))

    @cached_property
    def innovations(self) -> LowRank:
        """The covariance of Uψ, which has factors alone."""
        return LowRank(self.links.multiply(self.loadings.T).T, self.specific)

    def with_innovations(self, loadings: Array, specific: Array) -> Self:
        return replace(self, loadings=self.links.solve(loadings.T).T, specific=specific)

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def noise_dimension(self) -> int:
        return len(self.specific) + self.rank

    @property
    def num_parameters(self) -> int:
        return super().num_parameters + len(self.links)

    @property
    def log_determinant(self) -> float:
        return self.innovations.inverse.log_determinant

    @cached_property
    def precision_diagonal(self) -> Array:
        if not self.links:
            return np.maximum(self.innovations.inverse.precision_diagonal, 1)
        diagonal = self.links.precision_diagonal(1 / np.square(self.specific, dtype=float))
        basis = self.links.multiply_transposed(self.innovations.basis.T)
        diagonal -= np.einsum("ki,ki->i", basis, basis, dtype=float)
        return np.maximum(diagonal, 1).astype(self.specific.dtype)

    @property
    def rows(self) -> Array:
        return np.column_stack([self.specific, self.loadings])

    @property
    def angle_counts(self) -> AnyArray:
        return np.minimum(np.arange(1, len(self.specific) + 1), self.rank)

    def with_rows(self, rows: Array) -> Self:
        return replace(self, loadings=rows[:, 1:], specific=rows[:, 0].copy())

    def astype(self, precision: Precision) -> Self:
        links = self.links.with_weights(self.links.weights.astype(precision))
        return type(self)(self.loadings.astype(precision), self.specific.astype(precision), links)

    def scaled(self, scale: Array) -> list[Array]:
        return [self.loadings * scale[:, None], self.specific * scale, self.links.scaled(scale)]

    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        (loadings, specific, _), links = arrays, self.links.with_weights(arrays[2])
        local = links.variances(specific * specific)
        scale = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + local).astype(specific.dtype)
        links = links.with_weights(links.scaled(1 / scale))
        return type(self)(loadings / scale[:, None], specific / scale, links), scale

    def color(self, normals: Array) -> Array:
        return self.links.solve(self.innovations.color(normals))

    def color_inverse(self, normals: Array) -> Array:
        return self.links.multiply_transposed(self.innovations.color_inverse(normals))

    def project(self, vectors: Array) -> Array:
        return self.innovations.project(self.links.solve_transposed(vectors))

    def multiply(self, vectors: Array) -> Array:
        return self.links.solve(self.innovations.multiply(self.links.solve_transposed(vectors)))

    def squared_norms(self, vectors: Array) -> Array:
        return self.innovations.squared_norms(self.links.solve_transposed(vectors))

    def solve(self, vectors: Array) -> Array:
        return self.links.multiply_transposed(self.innovations.solve(self.links.multiply(vectors)))

    def columns(self, indices: AnyArray) -> Array:
        units = np.zeros((len(indices), len(self.specific)), self.specific.dtype)
        units[np.arange(len(indices)), indices] = 1
        return self.multiply(units)

    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        by_specific = (cotangents * normals[:, self.rank :]).sum(axis=0)
        return np.column_stack([by_specific, cotangents.T @ normals[:, : self.rank]])

    def triangular(self) -> Self:
        if not np.triu(self.loadings, 1).any():
            return self
        rotation = np.linalg.qr(self.loadings[: self.rank].T)[0]
        return replace(self, loadings=np.tril(self.loadings @ rotation))
