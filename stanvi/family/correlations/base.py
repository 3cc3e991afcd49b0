"""The correlation matrix Σ = AA' of ψ, in any form.

Methods take and return one row for each draw, and keep the precision that they are given.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array, Precision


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
