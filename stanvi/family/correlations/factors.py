"""A correlation matrix BB' + D². By Woodbury's identity, all its algebra is O(mK²)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.base import Correlation


class Inverse(NamedTuple):
    """What follows from I + B'D⁻²B, the precision of the factors given ψ."""

    factor_covariance: Array  # its inverse, which is I − B'Σ⁻¹B
    solved_loadings: Array  # Σ⁻¹B, transposed
    precision_diagonal: Array
    log_determinant: float


@dataclass(frozen=True, eq=False)
class FactorCorrelation(Correlation):
    loadings: Array
    specific: Array

    def __post_init__(self) -> None:
        # With each factor's loadings together in memory, NumPy's inner loops are the long ones.
        object.__setattr__(self, "loadings", np.asfortranarray(self.loadings))

    @classmethod
    def independent(cls, dimension: int, rank: int = 0) -> Self:
        return cls(np.zeros((dimension, rank)), np.ones(dimension))

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def noise_dimension(self) -> int:
        return len(self.specific) + self.rank

    @cached_property
    def inverse(self) -> Inverse:
        weights = self.specific**-2.0
        weighted = self.loadings.T * weights
        root = np.linalg.cholesky(np.eye(self.rank) + weighted @ self.loadings)
        inverse_root = np.linalg.inv(root)
        covariance = inverse_root.T @ inverse_root
        solved = covariance @ weighted
        diagonal = weights - np.einsum("ki,ki->i", solved, weighted)
        log_determinant = 2 * np.log(root.diagonal()).sum() - np.log(weights).sum()
        return Inverse(covariance, solved, np.maximum(diagonal, 1), float(log_determinant))

    @property
    def log_determinant(self) -> float:
        return self.inverse.log_determinant

    @property
    def precision_diagonal(self) -> Array:
        return self.inverse.precision_diagonal

    @property
    def rows(self) -> Array:
        return np.column_stack([self.specific, self.loadings])

    @property
    def angle_counts(self) -> AnyArray:
        return np.minimum(np.arange(1, len(self.specific) + 1), self.rank)

    def with_rows(self, rows: Array) -> Self:
        return replace(self, loadings=rows[:, 1:], specific=rows[:, 0].copy())

    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        by_specific = (cotangents * normals[:, self.rank :]).sum(axis=0)
        return np.column_stack([by_specific, cotangents.T @ normals[:, : self.rank]])

    def triangular(self) -> Self:
        if not np.triu(self.loadings, 1).any():
            return self
        rotation = np.linalg.qr(self.loadings[: self.rank].T)[0]
        return replace(self, loadings=np.tril(self.loadings @ rotation))

    def scaled(self, scale: Array) -> list[Array]:
        return [self.loadings * scale[:, None], self.specific * scale]

    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        loadings, specific = arrays
        scale = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + specific * specific)
        return type(self)(loadings / scale[:, None], specific / scale), scale

    def color(self, normals: Array) -> Array:
        colored = normals[:, : self.rank] @ self.loadings.T
        colored += normals[:, self.rank :] * self.specific
        return colored

    def color_inverse(self, normals: Array) -> Array:
        solved = normals[:, self.rank :] / self.specific
        solved -= (solved @ self.loadings - normals[:, : self.rank]) @ self.inverse.solved_loadings
        return solved

    def project(self, vectors: Array) -> Array:
        return np.hstack([vectors @ self.loadings, vectors * self.specific])

    def solve(self, vectors: Array) -> Array:
        weighted = vectors / self.specific**2
        return weighted - (weighted @ self.loadings) @ self.inverse.solved_loadings
