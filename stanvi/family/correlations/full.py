"""A correlation matrix at full rank."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.base import Correlation
from stanvi.linalg.dense import invert_lower


@dataclass(frozen=True, eq=False)
class FullCorrelation(Correlation):
    """Σ = LL', with L lower triangular."""

    root: Array

    @classmethod
    def independent(cls, dimension: int) -> Self:
        return cls(np.eye(dimension))

    @cached_property
    def inverse_root(self) -> Array:
        return invert_lower(self.root)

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

    def rows_gradient(self, normals: Array, cotangents: Array) -> Array:
        return _diagonal_first(cotangents.T @ normals)


def _diagonal_first(square: Array) -> Array:
    return np.column_stack([square.diagonal(), np.tril(square, -1)[:, :-1]])
