"""Cholesky factors of many matrices that share one pattern of zeros.

Coordinates are eliminated in stages, none of whose members are neighbours, so that a stage is a few
NumPy calls for all the matrices at once. What the stages leave, the *tail*, is dense and goes to
LAPACK. Every array here has a column for each matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.linalg.dense import positive_root


def summing(groups: AnyArray, count: int) -> Any:
    """The matrix that adds up the rows of each group."""
    from scipy import sparse  # slow to import, and only a fit with this layer needs it

    starts = np.append(0, np.cumsum(np.bincount(groups, minlength=count)))
    parts = np.ones(len(groups)), np.argsort(groups, kind="stable"), starts
    return sparse.csr_array(parts, (count, len(groups)))


class _Stage:
    """The columns `own` of the factor, whose entries below the diagonal are in `slots`."""

    def __init__(
        self, own: slice, rows: AnyArray, columns: AnyArray, first_slot: int, is_last: bool
    ) -> None:
        self.own, self.rows, self.columns = own, rows, columns
        self.slots = slice(first_slot, first_slot + len(rows))
        count, local = own.stop - own.start, columns - own.start
        self.by_column = summing(local, count)
        self.reached, places = np.unique(rows, return_inverse=True)
        self.by_row = summing(places, len(self.reached))
        self.update: _Products | _Panel
        counts = np.bincount(local, minlength=count)
        # A panel fills in all its pairs, which is free only if they are in the tail.
        if is_last and panel_cost(len(self.reached), count) < counts @ (counts + 1) / 2:
            self.update = _Panel(places, local, (len(self.reached), count))
        else:
            self.update = _Products(places, local, len(self.reached))
        self.changed: AnyArray  # the slots of the update's pairs, once all slots are known


def panel_cost(rows: int, columns: int) -> float:
    """That of a dense product, counted in the products that a sparse one takes."""
    return rows * (rows + columns) / 2 + rows * rows * columns / 40


class _Products:
    """A stage's change to the later entries, from each two entries of a column."""

    def __init__(self, places: AnyArray, columns: AnyArray, reached: int) -> None:
        self._left, self._right = _lower_pairs(columns)
        keys = places[self._left] * reached + places[self._right]
        keys, self._targets = np.unique(keys, return_inverse=True)
        self.pairs = np.divmod(keys, max(reached, 1))
        self._by_target = summing(self._targets, len(keys))
        self._by_left, self._by_right = (summing(s, len(places)) for s in (self._left, self._right))

    def __call__(self, column: Array) -> Array:
        return self._by_target @ (column.take(self._left, 0) * column.take(self._right, 0))

    def pull_back(self, column: Array, gradient: Array) -> Array:
        later = gradient.take(self._targets, 0)
        by_left = self._by_left @ (later * column.take(self._right, 0))
        return by_left + self._by_right @ (later * column.take(self._left, 0))


def _lower_pairs(columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Each entry with itself and with every one before it in its column."""
    firsts = np.searchsorted(columns, columns)
    counts = np.arange(len(columns)) - firsts + 1
    left = np.repeat(np.arange(len(columns)), counts)
    return left, np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - firsts, counts)


class _Panel:
    """The same by a matrix product, where the columns share most of their rows."""

    def __init__(self, places: AnyArray, columns: AnyArray, shape: tuple[int, int]) -> None:
        self._places, self._shape = places * shape[1] + columns, shape
        self.pairs = np.tril_indices(shape[0])

    def __call__(self, column: Array) -> Array:
        panel = self._panel(column)
        return (panel @ panel.swapaxes(1, 2))[:, self.pairs[0], self.pairs[1]].T

    def pull_back(self, column: Array, gradient: Array) -> Array:
        square = np.zeros((column.shape[1], self._shape[0], self._shape[0]))
        square[:, self.pairs[0], self.pairs[1]] = gradient.T
        product = (square + square.swapaxes(1, 2)) @ self._panel(column)
        return product.reshape(len(product), -1).T[self._places]

    def _panel(self, column: Array) -> Array:
        panel = np.zeros((column.shape[1], self._shape[0] * self._shape[1]))
        panel.T[self._places] = column
        return panel.reshape(-1, *self._shape)


class Layout:
    """Where each entry of the lower triangle is kept: the stages' diagonal, the stages' other
    entries with what they fill in, and then the tail as a square."""

    def __init__(self, size: int, rows: AnyArray, columns: AnyArray, ends: AnyArray) -> None:
        """Stage k eliminates the coordinates before `ends[k]`."""
        self.size, self.head = size, int(ends[-1]) if len(ends) else 0
        self.tail = size - self.head
        self.half_lower = np.tri(self.tail) - np.eye(self.tail) / 2
        self.stages: list[_Stage] = []
        keys, start, slot = np.unique((columns * size + rows)[rows > columns]), 0, self.head
        for end in ends.tolist():
            own, keys = np.split(keys, [np.searchsorted(keys, end * size)])
            stage = _Stage(slice(start, end), own % size, own // size, slot, end == self.head)
            below, beside = (stage.reached[axis] for axis in stage.update.pairs)
            keys = np.union1d(keys, (beside * size + below)[below > beside])
            self.stages.append(stage)
            start, slot = end, stage.slots.stop
        self._keys = np.concatenate([[-1], *(s.columns * size + s.rows for s in self.stages)])
        self.tail_slot, self.length = slot, slot + self.tail**2
        for stage in self.stages:
            stage.changed = self.slots(*(stage.reached[axis] for axis in stage.update.pairs))

    def slots(self, rows: AnyArray, columns: AnyArray) -> AnyArray:
        below = self.head - 1 + np.searchsorted(self._keys, columns * self.size + rows)
        in_tail = self.tail_slot + (rows - self.head) * self.tail + columns - self.head
        return np.where(columns >= self.head, in_tail, np.where(rows == columns, rows, below))


class Factors(NamedTuple):
    """L, with LL' = Q. Where Q isn't positive definite, L is that of a matrix near it that is."""

    layout: Layout
    head: Array  # the stages' entries
    tail: Array  # with shape (matrices, tail, tail)
    is_inverted: bool  # the tail, which pays where a gradient will follow

    @classmethod
    def of(cls, layout: Layout, entries: Array, inverts: bool = False) -> "Factors":
        """It overwrites `entries`."""
        from scipy.linalg import lapack

        for stage in layout.stages:
            entries[stage.own] = np.sqrt(np.abs(entries[stage.own]))
            column = entries[stage.slots]
            column /= entries.take(stage.columns, 0)
            entries[stage.changed] -= stage.update(column)
        shape = entries.shape[1], layout.tail, layout.tail
        lower = entries[layout.tail_slot :].T.reshape(shape)
        tail = lower.copy()
        for place, matrix in enumerate(tail.swapaxes(1, 2) if layout.tail else ()):
            if lapack.dpotrf(matrix, 0, 0, 1)[1]:  # upper, as Fortran sees it, and in place
                matrix[:] = positive_root(lower[place]).T
            if inverts:
                lapack.dtrtri(matrix, 0, 0, 1)
        return cls(layout, entries[: layout.tail_slot], tail, inverts)

    @property
    def log_determinant(self) -> Array:
        """Of L."""
        head = np.log(self.head[: self.layout.head]).sum(axis=0)
        tail = np.log(self.tail.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return head - tail if self.is_inverted else head + tail

    def solve(self, vectors: Array) -> Array:
        """L⁻¹·vectors."""
        solved, first = vectors.copy(), self.layout.head
        for stage in self.layout.stages:
            solved[stage.own] /= self.head[stage.own]
            solved[stage.reached] -= stage.by_row @ (
                self.head[stage.slots] * solved.take(stage.columns, 0)
            )
        solved[first:] = self._solve_tail(solved[first:], transposed=False)
        return solved

    def solve_transposed(self, vectors: Array) -> Array:
        solved, first = vectors.copy(), self.layout.head
        solved[first:] = self._solve_tail(solved[first:], transposed=True)
        for stage in reversed(self.layout.stages):
            solved[stage.own] -= stage.by_column @ (
                self.head[stage.slots] * solved.take(stage.rows, 0)
            )
            solved[stage.own] /= self.head[stage.own]
        return solved

    def multiply_transposed(self, vectors: Array) -> Array:
        product, first = vectors.copy(), self.layout.head
        for stage in self.layout.stages:
            product[stage.own] *= self.head[stage.own]
            product[stage.own] += stage.by_column @ (
                self.head[stage.slots] * vectors.take(stage.rows, 0)
            )
        assert not self.is_inverted
        product[first:] = (vectors[first:].T[:, None] @ self.tail)[:, 0].T
        return product

    def pull_back(self, whitened: Array, solved: Array, right: Array) -> Array:
        """The gradient in Q's entries, from −solved·right' − diag(1/L) in L's.

        Each argument is two vectors, whose products are summed, and `solved` is L⁻ᵀ·whitened.
        """
        assert self.is_inverted
        layout, inverse, first = self.layout, self.tail, self.layout.head
        outer = whitened[:, first:].T.copy() @ right[:, first:].transpose(2, 0, 1).copy()
        outer *= layout.half_lower
        outer.reshape(len(outer), -1)[:, :: layout.tail + 1] += 0.5
        square = inverse.swapaxes(1, 2) @ (outer @ inverse)
        square = square + square.swapaxes(1, 2)
        square *= -layout.half_lower
        gradient = np.empty((layout.length, len(inverse)))
        gradient[layout.tail_slot :] = square.reshape(len(inverse), -1).T
        for stage in reversed(layout.stages):
            column, pivots = self.head[stage.slots], self.head[stage.own]
            by_column = _paired(solved.take(stage.rows, 1), right.take(stage.columns, 1))
            by_column += stage.update.pull_back(column, gradient[stage.changed])
            by_column /= -self.head.take(stage.columns, 0)
            gradient[stage.slots] = by_column
            by_pivot = _paired(solved[:, stage.own], right[:, stage.own])
            by_pivot += 1 / pivots + stage.by_column @ (by_column * column)
            gradient[stage.own] = by_pivot / (-2 * pivots)
        return gradient

    def _solve_tail(self, vectors: Array, transposed: bool) -> Array:
        from scipy.linalg.blas import dtrsv

        rows, uppers = vectors.T.copy(), self.tail.swapaxes(1, 2)
        if self.is_inverted:
            return ((uppers if transposed else self.tail) @ rows[..., None])[..., 0].T
        for upper, row in zip(uppers if self.layout.tail else (), rows, strict=False):
            dtrsv(upper, row, 1, 0, 0, not transposed, 0, 1)  # in place
        return rows.T


def _paired(left: Array, right: Array) -> Array:
    return left[0] * right[0] + left[1] * right[1]
