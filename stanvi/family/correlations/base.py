"""The correlation matrix Σ = AA' of ψ, in any form. Methods take and return a row for each draw."""

from abc import ABC, abstractmethod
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
    def rows(self) -> Array:
        """The paper's matrix [d B], whose rows are on the unit sphere (section 3.3)."""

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

    def triangular(self) -> Self:
        """The same Σ with zeros above the diagonal of its loadings, as the angles need."""
        return self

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

    def axes(self, indices: AnyArray) -> Array:
        """These rows of A. Along each, one element of ψ grows and the rest follow it."""
        return self.project(np.equal.outer(indices, np.arange(len(self.angle_counts))) * 1.0)

    def columns(self, indices: AnyArray) -> Array:
        """These columns of Σ, one to a row."""
        return self.color(self.axes(indices))

    def multiply(self, vectors: Array) -> Array:
        """Σ·vectors."""
        return self.color(self.project(vectors))

    def squared_norms(self, vectors: Array) -> Array:
        """v'Σv for each row v."""
        projected = self.project(vectors)
        return np.vecdot(projected, projected)
