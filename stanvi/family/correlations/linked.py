"""A form that only fits from files of formats 2 to 5 have. It draws and gives densities, but no
ascent goes on from it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.factors import FactorCorrelation


@dataclass(frozen=True, eq=False)
class LinkedCorrelation(FactorCorrelation):
    """Σ = BB' + U⁻¹D²U⁻ᵀ, where U = I − A, and A regresses each child on a few parents."""

    children: AnyArray
    parents: AnyArray
    weights: Array

    @property
    def num_parameters(self) -> int:
        return super().num_parameters + len(self.weights)

    @property
    def log_determinant(self) -> float:
        return self._innovations.log_determinant

    def color(self, normals: Array) -> Array:
        return _factorised(self).solve(self._innovations.color(normals).T).T

    def color_inverse(self, normals: Array) -> Array:
        return self._innovations.color_inverse(normals) @ self.matrix

    def project(self, vectors: Array) -> Array:
        return self._innovations.project(_factorised(self).solve(vectors.T, "T").T)

    def solve(self, vectors: Array) -> Array:
        return self._innovations.solve(vectors @ self.matrix.T) @ self.matrix

    @cached_property
    def matrix(self) -> Any:
        from scipy import sparse  # slow to import

        identity = sparse.eye_array(len(self.specific), format="csc")
        return identity - sparse.csc_array(
            (self.weights, (self.children, self.parents)), identity.shape
        )

    @cached_property
    def _innovations(self) -> FactorCorrelation:
        """The covariance of Uψ."""
        return FactorCorrelation(self.matrix @ self.loadings, self.specific)


@lru_cache(maxsize=1)  # and not kept in the object, as it can't be pickled
def _factorised(correlation: LinkedCorrelation) -> Any:
    from scipy.sparse.linalg import splu

    return splu(correlation.matrix)
