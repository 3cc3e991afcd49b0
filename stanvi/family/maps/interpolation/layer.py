"""The map from nearly independent coordinates ε to parameters x, given the drivers u:

    x = m + (I − KV′) U(u)⁻¹ (c(u) + exp(s(u))·ε)

U is unit triangular and sparse, so each coordinate is a regression on a few later ones. Its
entries, c and s are interpolated in u, which spares a large model a factorisation for each draw.
The constant I − KV′ narrows the few directions that no sparse matrix can, such as a soft
constraint on a sum. Vectors that sum to zero exactly are in the basis of `ZeroSums`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, GaussianLayer
from stanvi.family.maps.interpolation.basis import Basis
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.linalg.triangle import Matrices, Triangle
from stanvi.support.arrays import even_slices

# A chunk's matrices should stay in the cache, but each chunk must read the whole of the tables.
_CHUNK_ENTRIES, _FEWEST_ROWS = 2**18, 20


class _Conditional(NamedTuple):
    """At some draws of the drivers, with a column for each."""

    matrices: Matrices
    shift: Array
    log_scale: Array
    slopes: Array  # of the basis


@dataclass(frozen=True, eq=False)
class InterpolatedLayer(GaussianLayer):
    drivers: AnyArray
    others: AnyArray
    basis: Basis
    triangle: Triangle
    center: Array  # m
    shifts: Array  # c, with a column for each basis function
    log_scales: Array  # s, likewise
    narrowed: Array  # K, with a column for each narrow direction
    constraints: Array  # V, likewise
    zero_sums: ZeroSums

    @property
    def num_parameters(self) -> int:
        triangle = self.triangle
        tables = [triangle.sparse, triangle.border, triangle.tail, self.center, self.shifts]
        tables += [self.log_scales, self.narrowed, self.constraints]
        return sum(int(np.count_nonzero(table)) for table in tables)

    @property
    def links(self) -> int:
        """How many pairs of coordinates U ties together."""
        parts = self.triangle.sparse, self.triangle.border, self.triangle.tail
        return sum(int(np.count_nonzero(part.any(axis=-1))) for part in parts)

    def forward(self, inner: Array) -> tuple[Array, Array]:
        points, log_jacobian = inner.copy(), np.empty(len(inner))
        for rows, at in self._conditionals(points):
            log_jacobian[rows] = self._log_jacobian(at)
            noise = np.exp(at.log_scale, out=at.log_scale)
            noise *= points[rows].T.take(self.others, 0)
            noise += at.shift
            points[rows, self.others] = self._placed(at.matrices.solve(noise)).T
            points[rows] = self.zero_sums.to_stan(points[rows])
        return points, log_jacobian

    def inverse(self, outer: Array) -> Array:
        points = outer.copy()
        for rows, at in self._conditionals(points):
            x = self.zero_sums.from_stan(points[rows]).T.take(self.others, 0) - self.center[:, None]
            x += self.narrowed @ np.linalg.solve(self._shrinkage, self.constraints.T @ x)
            noise = (at.matrices.multiply(x) - at.shift) * np.exp(-at.log_scale)
            points[rows, self.others] = noise.T
        return points

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(inner)), np.empty_like(inner)
        for rows, at in self._conditionals(inner):
            theta, scale = inner[rows].copy(), np.exp(at.log_scale)
            noise = scale * theta.T.take(self.others, 0)
            solved = at.matrices.solve(noise + at.shift)
            theta[:, self.others] = self._placed(solved).T
            values[rows], gradient = density(self.zero_sums.to_stan(theta))
            gradient = self.zero_sums.from_stan(gradient)
            values[rows] += self._log_jacobian(at)
            by_x = gradient.T.take(self.others, 0)
            if self.constraints.size:
                by_x -= self.constraints @ (self.narrowed.T @ by_x)
            by_shift, by_basis = at.matrices.pull_back(solved, by_x)
            by_basis += self.shifts.T @ by_shift + self.log_scales.T @ (by_shift * noise + 1)
            gradient[:, self.others] = (by_shift * scale).T
            gradient[:, self.drivers] += np.einsum("kn,knd->nd", by_basis, at.slopes)
            gradients[rows] = gradient
        return values, gradients

    def _conditionals(self, points: Array) -> Iterator[tuple[slice, _Conditional]]:
        values, slopes = self.basis.at(points[:, self.drivers])
        most = max(_FEWEST_ROWS, _CHUNK_ENTRIES // (self.triangle.entries + len(self.others)))
        for rows in even_slices(len(points), most):
            basis = values[:, rows]
            tables = self.shifts @ basis, self.log_scales @ basis
            yield rows, _Conditional(Matrices(self.triangle, basis), *tables, slopes[:, rows])

    def _placed(self, solved: Array) -> Array:
        x = solved + self.center[:, None]
        if self.constraints.size:
            x -= self.narrowed @ (self.constraints.T @ solved)
        return x

    def _log_jacobian(self, at: _Conditional) -> Array:
        return at.log_scale.sum(axis=0) + np.linalg.slogdet(self._shrinkage)[1]

    @cached_property
    def _shrinkage(self) -> Array:
        return np.eye(self.constraints.shape[1]) - self.constraints.T @ self.narrowed
