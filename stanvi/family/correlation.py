"""The correlation matrix Σ = AA' of ψ, in factor form or at full rank.

Methods take and return one row for each draw. `rows` is the paper's matrix [d B], whose rows
lie on the unit sphere (section 3.3).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array


class Correlation(ABC):
    @property
    @abstractmethod
    def noise_dimension(self) -> int:
        """How many standard normals one draw takes."""

    @property
    @abstractmethod
    def log_determinant(self) -> float: ...

    @property
    @abstractmethod
    def precision_diagonal(self) -> Array: ...

    @property
    @abstractmethod
    def rows(self) -> Array: ...

    @property
    @abstractmethod
    def angle_counts(self) -> AnyArray:
        """How many free angles each row has."""

    @abstractmethod
    def with_rows(self, rows: Array) -> Self: ...

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """A·normals: standard normals become draws from N(0, Σ)."""

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """A'·vectors."""

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """Σ⁻¹·vectors."""

    @abstractmethod
    def columns(self, indices: AnyArray) -> Array:
        """These columns of Σ, one to a row."""

    @abstractmethod
    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        """The gradient of sum(cotangents · color(normals)) with respect to `rows`."""

    @abstractmethod
    def triangular(self) -> Self:
        """The same Σ with zeros above the diagonal of its loadings, as the angles need."""

    def multiply(self, vectors: Array) -> Array:
        """Σ·vectors."""
        return self.color(self.project(vectors))

    def squared_norms(self, vectors: Array) -> Array:
        """v'Σv for each row v."""
        projected = self.project(vectors)
        return np.einsum("ni,ni->n", projected, projected)


@dataclass(frozen=True, eq=False)
class FactorCorrelation(Correlation):
    """Σ = BB' + D². Nothing m × m is built: Woodbury's identity makes each operation O(mK²)."""

    loadings: Array
    specific: Array

    @classmethod
    def independent(cls, dimension: int, rank: int = 0) -> Self:
        return cls(np.zeros((dimension, rank)), np.ones(dimension))

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def noise_dimension(self) -> int:
        return len(self.specific) + self.rank

    @property
    def log_determinant(self) -> float:
        return self._woodbury[1]

    @cached_property
    def precision_diagonal(self) -> Array:
        basis = self._woodbury[0]
        return np.maximum(self.specific**-2 - np.einsum("ik,ik->i", basis, basis), 1.0)

    @property
    def rows(self) -> Array:
        return np.column_stack([self.specific, self.loadings])

    @property
    def angle_counts(self) -> AnyArray:
        return np.minimum(np.arange(1, len(self.specific) + 1), self.rank)

    def with_rows(self, rows: Array) -> Self:
        return type(self)(rows[:, 1:], rows[:, 0])

    def color(self, normals: Array) -> Array:
        rank = self.rank
        colored = normals[:, :rank] @ self.loadings.T
        colored += normals[:, rank:] * self.specific
        return colored

    def project(self, vectors: Array) -> Array:
        return np.hstack([vectors @ self.loadings, vectors * self.specific])

    def multiply(self, vectors: Array) -> Array:
        product = (vectors @ self.loadings) @ self.loadings.T
        product += vectors * self.specific**2
        return product

    def squared_norms(self, vectors: Array) -> Array:
        common = vectors @ self.loadings
        return (vectors * vectors) @ self.specific**2 + (common * common).sum(axis=1)

    def solve(self, vectors: Array) -> Array:
        basis = self._woodbury[0]
        solved = vectors * self.specific**-2
        solved -= (vectors @ basis) @ basis.T
        return solved

    def columns(self, indices: AnyArray) -> Array:
        columns = self.loadings[indices] @ self.loadings.T
        columns[np.arange(len(indices)), indices] += self.specific[indices] ** 2
        return columns

    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        by_specific = (cotangents * normals[:, self.rank :]).sum(axis=0)
        return np.column_stack([by_specific, cotangents.T @ normals[:, : self.rank]])

    def triangular(self) -> Self:
        if not np.triu(self.loadings, 1).any():
            return self
        rotation = np.linalg.qr(self.loadings[: self.rank].T)[0]
        return type(self)(np.tril(self.loadings @ rotation), self.specific)

    @property
    def factor_covariance(self) -> Array:
        """Of the factors given ψ, which is I − B'Σ⁻¹B."""
        return self._woodbury[2].T @ self._woodbury[2]

    @cached_property
    def _woodbury(self) -> tuple[Array, float, Array]:
        """W with Σ⁻¹ = D⁻² − WW'; log|Σ|; and the inverse root of I + B'D⁻²B."""
        weighted = self.loadings * (self.specific**-2)[:, None]
        root = np.linalg.cholesky(np.eye(self.rank) + weighted.T @ self.loadings)
        inverse = np.linalg.inv(root)
        log_determinant = np.log(np.abs(self.specific)).sum() + np.log(root.diagonal()).sum()
        return weighted @ inverse.T, 2 * float(log_determinant), inverse


@dataclass(frozen=True, eq=False)
class FullCorrelation(Correlation):
    """Σ = LL', with L lower triangular."""

    root: Array

    @classmethod
    def independent(cls, dimension: int) -> Self:
        return cls(np.eye(dimension))

    @cached_property
    def inverse_root(self) -> Array:
        return _invert_lower(self.root)

    @property
    def noise_dimension(self) -> int:
        return len(self.root)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.abs(self.root.diagonal())).sum())

    @cached_property
    def precision_diagonal(self) -> Array:
        return np.einsum("ki,ki->i", self.inverse_root, self.inverse_root)

    @property
    def rows(self) -> Array:
        return _diagonal_first(self.root)

    @property
    def angle_counts(self) -> AnyArray:
        return np.arange(len(self.root))

    def with_rows(self, rows: Array) -> Self:
        root = np.diag(rows[:, 0])
        root[:, :-1] += np.tril(rows[:, 1:], -1)
        return type(self)(root)

    def color(self, normals: Array) -> Array:
        return normals @ self.root.T

    def project(self, vectors: Array) -> Array:
        return vectors @ self.root

    def solve(self, vectors: Array) -> Array:
        return (vectors @ self.inverse_root.T) @ self.inverse_root

    def columns(self, indices: AnyArray) -> Array:
        return self.root[indices] @ self.root.T

    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        return _diagonal_first(cotangents.T @ normals)

    def triangular(self) -> Self:
        return self


def _diagonal_first(square: Array) -> Array:
    return np.column_stack([square.diagonal(), np.tril(square, -1)[:, :-1]])


def _invert_lower(lower: Array) -> Array:
    """By blocks: NumPy has no triangular inverse, and its general one does six times the work."""
    if len(lower) <= 32:
        return np.linalg.inv(lower.T).T  # upper triangular, so no row is pivoted
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    top = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse
