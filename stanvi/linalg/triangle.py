"""A unit upper triangular matrix U whose entries are tables over some basis functions.

It has three parts. The first coordinates' rows are sparse, and are solved in stages. The last few,
the *tail*, form a dense block. The very last, the *hubs*, also have dense columns above that.
Vectors have a column for each draw, as do the basis functions' values.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.linalg.cholesky import summing


class _Stage(NamedTuple):
    own: slice
    entries: slice
    by_row: Any
    reached: AnyArray
    by_reached: Any


@dataclass(frozen=True, eq=False)
class Triangle:
    stage_ends: AnyArray
    rows: AnyArray  # of the sparse entries, in order
    columns: AnyArray
    sparse: Array  # (entries, basis)
    border: Array  # (coordinates before the tail, hubs, basis)
    tail: Array  # (tail, tail, basis)

    @property
    def entries(self) -> int:
        return len(self.rows) + len(self.packed_tail)

    @cached_property
    def tail_places(self) -> tuple[AnyArray, ...]:
        return np.triu_indices(len(self.tail))

    @cached_property
    def packed_tail(self) -> Array:
        """Its upper triangle, row by row, which BLAS takes for the transpose's lower one."""
        return self.tail[self.tail_places]

    @cached_property
    def stages(self) -> list[_Stage]:
        found = []
        for start, end in pairwise([0, *self.stage_ends.tolist()]):
            entries = slice(*np.searchsorted(self.rows, [start, end]))
            reached, places = np.unique(self.columns[entries], return_inverse=True)
            by_row = summing(self.rows[entries] - start, end - start)
            found.append(
                _Stage(slice(start, end), entries, by_row, reached, summing(places, len(reached)))
            )
        return found


class Matrices:
    """U at some draws."""

    def __init__(self, triangle: Triangle, basis: Array) -> None:
        self._triangle, self._basis = triangle, basis
        (self._head, hubs, count), size = triangle.border.shape, len(triangle.tail)
        self._hubs = slice(self._head + size - hubs, None)
        self._border = triangle.border.reshape(self._head, hubs * count)
        self._sparse = triangle.sparse @ basis
        self._tail = basis.T @ triangle.packed_tail.T

    def solve(self, vectors: Array) -> Array:
        """U⁻¹·vectors, in place."""
        self._apply_tail("dtpsv", vectors, transposed=False)
        vectors[: self._head] -= self._from_hubs(vectors)
        for stage in reversed(self._triangle.stages):
            vectors[stage.own] -= self._from_later(stage, vectors)
        return vectors

    def multiply(self, vectors: Array) -> Array:
        product, head = vectors.copy(), self._head
        product[:head] += self._from_hubs(vectors)
        self._apply_tail("dtpmv", product, transposed=False)
        for stage in self._triangle.stages:
            product[stage.own] += self._from_later(stage, vectors)
        return product

    def pull_back(self, solved: Array, gradient: Array) -> tuple[Array, Array]:
        """From the gradient in solved = U⁻¹·v, those in v (in place) and in the basis."""
        triangle, head, (count, draws) = self._triangle, self._head, self._basis.shape
        by_basis = np.zeros((count, draws))
        for stage in triangle.stages:
            own = gradient.take(triangle.rows[stage.entries], 0)
            gradient[stage.reached] -= stage.by_reached @ (self._sparse[stage.entries] * own)
            own *= solved.take(triangle.columns[stage.entries], 0)
            by_basis -= triangle.sparse[stage.entries].T @ own
        by_border = (self._border.T @ gradient[:head]).reshape(-1, count, draws)
        gradient[self._hubs] -= (by_border * self._basis).sum(axis=1)
        by_basis -= (by_border * solved[self._hubs, None]).sum(axis=0)
        self._apply_tail("dtpsv", gradient, transposed=True)
        by_tail = gradient[head:].take(triangle.tail_places[0], 0)
        by_tail *= solved[head:].take(triangle.tail_places[1], 0)
        return gradient, by_basis - triangle.packed_tail.T @ by_tail

    def _from_hubs(self, vectors: Array) -> Array:
        products = vectors[self._hubs, None] * self._basis
        return self._border @ products.reshape(-1, self._basis.shape[1])

    def _from_later(self, stage: _Stage, vectors: Array) -> Array:
        later = vectors.take(self._triangle.columns[stage.entries], 0)
        later *= self._sparse[stage.entries]
        return stage.by_row @ later

    def _apply_tail(self, routine: str, vectors: Array, transposed: bool) -> None:
        """In place, by BLAS's routine for a product or a solve with a packed triangle."""
        from scipy.linalg import blas

        apply = getattr(blas, routine)
        for matrix, vector in zip(self._tail, vectors[self._head :].T, strict=True):
            if len(vector):
                vector[:] = apply(
                    len(vector), matrix, vector, lower=1, trans=not transposed, diag=1
                )
