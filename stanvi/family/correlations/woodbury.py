"""The algebra of BB' + D². Nothing m × m is built: by Woodbury's identity, all of it is O(mK²)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array

_BLOCK = 4096  # rows of the loadings, whose temporaries then stay in the processor's cache


class Inverse(NamedTuple):
    """What follows from I + B'D⁻²B, the precision of the factors given ψ."""

    inverse_root: Array
    solved_loadings: Array  # Σ⁻¹B
    factor_covariance: Array  # of the factors given ψ, which is I − B'Σ⁻¹B
    precision_diagonal: Array
    log_determinant: float


class LowRank:
    def __init__(self, loadings: Array, specific: Array) -> None:
        # With each factor's loadings together in memory, NumPy's inner loops are the long ones.
        self.loadings, self.specific = np.asfortranarray(loadings), specific
        self.rank = int(loadings.shape[1])

    def color(self, normals: Array) -> Array:
        rank = self.rank
        colored = normals[:, :rank] @ self.loadings.T
        colored += normals[:, rank:] * self.specific
        return colored

    def color_inverse(self, normals: Array) -> Array:
        rank = self.rank
        solved = normals[:, rank:] / self.specific
        solved -= (solved @ self.loadings - normals[:, :rank]) @ self.inverse.solved_loadings.T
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

    @cached_property
    def inverse(self) -> Inverse:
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
        return Inverse(inverse, solved, covariance.astype(solved.dtype), diagonal, log_determinant)

    @cached_property
    def basis(self) -> Array:
        """W, with Σ⁻¹ = D⁻² − WW'."""
        weighted = self.loadings / np.square(self.specific, dtype=float)[:, None]
        return (weighted @ self.inverse.inverse_root.T).astype(self.loadings.dtype, copy=False)
