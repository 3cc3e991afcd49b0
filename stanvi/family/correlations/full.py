"""A correlation matrix at full rank."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array, Precision
from stanvi.family.correlations.base import SphericalCorrelation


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
