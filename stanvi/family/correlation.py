"""The correlation matrix Σ = AA' of ψ, in factor form or at full rank.

Methods take and return one row for each draw, and keep the precision that they are given.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stanvi._typing import AnyArray, Array, Precision

_BLOCK = 4096  # rows of the loadings, whose temporaries then stay in the processor's cache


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
    def num_parameters(self) -> int: ...

    @abstractmethod
    def astype(self, precision: Precision) -> Self: ...

    @abstractmethod
    def scaled(self, scale: Array) -> list[Array]:
        """The arrays that would describe σΣσ in this form. They can be averaged."""

    @abstractmethod
    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        """Σ and σ, from such arrays."""

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """A·normals: standard normals become draws from N(0, Σ)."""

    @abstractmethod
    def color_inverse(self, normals: Array) -> Array:
        """Σ⁻¹A·normals, with less work and less rounding than in two steps."""

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """A'·vectors."""

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """Σ⁻¹·vectors."""

    @abstractmethod
    def columns(self, indices: AnyArray) -> Array:
        """These columns of Σ, one to a row."""

    def multiply(self, vectors: Array) -> Array:
        """Σ·vectors."""
        return self.color(self.project(vectors))

    def squared_norms(self, vectors: Array) -> Array:
        """v'Σv for each row v."""
        projected = self.project(vectors)
        return np.vecdot(projected, projected)


class SphericalCorrelation(Correlation):
    """The paper's forms. `rows` is its matrix [d B], with rows on the unit sphere (section 3.3)."""

    @property
    @abstractmethod
    def rows(self) -> Array: ...

    @property
    @abstractmethod
    def angle_counts(self) -> AnyArray:
        """How many free angles each row has."""

    @property
    def num_parameters(self) -> int:
        return int(self.angle_counts.sum())

    @abstractmethod
    def with_rows(self, rows: Array) -> Self: ...

    @abstractmethod
    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        """The gradient of sum(cotangents · color(normals)) with respect to `rows`."""

    @abstractmethod
    def triangular(self) -> Self:
        """The same Σ with zeros above the diagonal of its loadings, as the angles need."""


class Woodbury(NamedTuple):
    """What follows from I + B'D⁻²B, the precision of the factors given ψ."""

    inverse_root: Array
    solved_loadings: Array  # Σ⁻¹B
    factor_covariance: Array  # of the factors given ψ, which is I − B'Σ⁻¹B
    precision_diagonal: Array
    log_determinant: float


@dataclass(frozen=True, eq=False)
class FactorCorrelation(SphericalCorrelation):
    """Σ = BB' + D². Nothing m × m is built: Woodbury's identity makes each operation O(mK²)."""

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

    @property
    def log_determinant(self) -> float:
        return self.woodbury.log_determinant

    @cached_property
    def precision_diagonal(self) -> Array:
        return np.maximum(self.woodbury.precision_diagonal, 1)

    @property
    def rows(self) -> Array:
        return np.column_stack([self.specific, self.loadings])

    @property
    def angle_counts(self) -> AnyArray:
        return np.minimum(np.arange(1, len(self.specific) + 1), self.rank)

    def with_rows(self, rows: Array) -> Self:
        return type(self)(rows[:, 1:], rows[:, 0].copy())

    def astype(self, precision: Precision) -> Self:
        return type(self)(self.loadings.astype(precision), self.specific.astype(precision))

    def scaled(self, scale: Array) -> list[Array]:
        return [self.loadings * scale[:, None], self.specific * scale]

    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        loadings, specific = arrays
        scale = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + specific * specific)
        return type(self)(loadings / scale[:, None], specific / scale), scale

    def color(self, normals: Array) -> Array:
        rank = self.rank
        colored = normals[:, :rank] @ self.loadings.T
        colored += normals[:, rank:] * self.specific
        return colored

    def color_inverse(self, normals: Array) -> Array:
        rank = self.rank
        solved = normals[:, rank:] / self.specific
        solved -= (solved @ self.loadings - normals[:, :rank]) @ self.woodbury.solved_loadings.T
        return solved

    def project(self, vectors: Array) -> Array:
        return np.hstack([vectors @ self.loadings, vectors * self.specific])

    def multiply(self, vectors: Array) -> Array:
        product = (vectors @ self.loadings) @ self.loadings.T
        product += vectors * self.specific**2
        return product

    def squared_norms(self, vectors: Array) -> Array:
        common = vectors @ self.loadings
        return (vectors * vectors) @ self.specific**2 + np.vecdot(common, common)

    def solve(self, vectors: Array) -> Array:
        solved = vectors / self.specific**2
        solved -= (vectors @ self.basis) @ self.basis.T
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

    @cached_property
    def woodbury(self) -> Woodbury:
        """Always worked out in double precision: a small d makes its terms nearly cancel."""
        size, weights = len(self.specific), 1 / np.square(self.specific, dtype=float)
        blocks = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
        information = np.eye(self.rank)
        for block in blocks:
            loadings = self.loadings[block].T.astype(float, copy=False)
            information += (loadings * weights[block]) @ loadings.T
        root = np.linalg.cholesky(information)
        inverse = np.linalg.inv(root)
        covariance = inverse.T @ inverse
        solved, diagonal = np.empty_like(self.loadings, order="F"), np.empty_like(self.specific)
        for block in blocks:
            weighted = self.loadings[block].T * weights[block]
            solved.T[:, block] = part = covariance @ weighted
            diagonal[block] = weights[block] - np.einsum("ki,ki->i", part, weighted)
        log_determinant = float(2 * np.log(root.diagonal()).sum() - np.log(weights).sum())
        return Woodbury(inverse, solved, covariance.astype(solved.dtype), diagonal, log_determinant)

    @cached_property
    def basis(self) -> Array:
        """W, with Σ⁻¹ = D⁻² − WW'."""
        weighted = self.loadings / np.square(self.specific, dtype=float)[:, None]
        return (weighted @ self.woodbury.inverse_root.T).astype(self.loadings.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class FullCorrelation(SphericalCorrelation):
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

    def astype(self, precision: Precision) -> Self:
        return type(self)(self.root.astype(precision))

    def scaled(self, scale: Array) -> list[Array]:
        return [self.root * scale[:, None]]

    def normalized(self, arrays: list[Array]) -> tuple[Self, Array]:
        scale = np.sqrt(np.vecdot(arrays[0], arrays[0]))
        return type(self)(arrays[0] / scale[:, None]), scale

    def color(self, normals: Array) -> Array:
        return normals @ self.root.T

    def color_inverse(self, normals: Array) -> Array:
        return normals @ self.inverse_root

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
