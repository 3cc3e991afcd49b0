"""A sparse Hessian from a few gradients (Curtis, Powell & Reid 1974).

Columns that share no row are differenced together. A *hub*, which has many neighbours, gets a
difference of its own, and its row is read from its column.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array
from stanvi.optimize.settings import Halt
from stanvi.optimize.target import MeteredTarget


class Expansion(NamedTuple):
    """Of the log density in the coordinates that aren't drivers. NaN where the model rejects."""

    precision: Array  # minus the Hessian, at each entry of the pattern
    gradient: Array

    def less(self, other: "Expansion") -> "Expansion":
        return Expansion(self.precision - other.precision, self.gradient - other.gradient)


class Hessians:
    def __init__(self, target: MeteredTarget, others: AnyArray, unit: Array, pattern: Any) -> None:
        """`unit` is roughly each of the `others`' conditional standard deviation."""
        self.target, self.others, self.unit, self.size = target, others, unit, len(others)
        self.pattern = pattern = sparse.csr_array(pattern).sorted_indices()
        self.rows, self.columns = (axis.astype(int) for axis in pattern.tocoo().coords)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        hub, self._colours = _colour(pattern)
        swapped = hub[self.rows] & ~hub[self.columns]
        self._moved = np.where(swapped, self.rows, self.columns)
        self._read = np.where(swapped, self.columns, self.rows)
        self._transposed = np.lexsort((self.rows, self.columns))

    @property
    def cost(self) -> int:
        """In gradients."""
        return int(self._colours.max()) + 2

    def at(self, point: Array, step: float, among: AnyArray | None = None) -> Expansion:
        """With `among`, a mask, only the entries between those coordinates can be trusted."""
        if ending := self.target.expiry:
            raise Halt(ending)
        colours = np.unique(self._colours if among is None else self._colours[among])
        points = np.repeat(point[None], len(colours) + 1, axis=0)
        points[1:, self.others] += (self._colours == colours[:, None]) * (step * self.unit)
        values, gradients = self.target.log_density_gradient(points)
        gradients = gradients[:, self.others]
        gradients[~np.isfinite(values)] = np.nan
        source = np.zeros(self.cost, dtype=int)
        source[colours] = np.arange(1, len(points))
        change = (
            gradients[0, self._read] - gradients[source[self._colours[self._moved]], self._read]
        )
        change /= step * self.unit[self._moved]
        return Expansion((change + change[self._transposed]) / 2, gradients[0])

    def pick(self, entries: Array, rows: AnyArray, columns: AnyArray) -> Array:
        """From the last axis of `entries`, with zeros outside the pattern."""
        keys, wanted = self.rows * self.size + self.columns, rows * self.size + columns
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, entries[..., places], 0)

    def entries(self, matrix: Any) -> Array:
        return matrix.tocsr()[self.rows, self.columns]

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.pattern.indices, self.pattern.indptr))


def differ(one: Array, other: Array, share: float = 1e-4) -> AnyArray:
    return np.abs(one - other) > share * np.abs(other)


def _colour(pattern: Any) -> tuple[AnyArray, AnyArray]:
    """The hubs, and each column's colour."""
    size, degrees = pattern.shape[0], np.diff(pattern.indptr)
    # A row needs as many colours as it has entries outside the hubs' columns.
    limits = np.unique(np.append(degrees, 0))
    needs = [
        hub.sum() + (pattern @ (~hub).astype(int))[~hub].max(initial=0)
        for hub in (degrees > limit for limit in limits)
    ]
    hub = degrees > limits[np.argmin(needs)]
    local = pattern[~hub][:, ~hub]
    conflicts, greedy = sparse.csr_array(local @ local), [-1] * local.shape[0]
    starts, indices = conflicts.indptr.tolist(), conflicts.indices.tolist()
    for column in range(len(greedy)):
        taken = {greedy[other] for other in indices[starts[column] : starts[column + 1]]}
        greedy[column] = min(set(range(len(taken) + 1)) - taken)
    colours = np.empty(size, dtype=int)
    colours[hub], colours[~hub] = np.arange(hub.sum()), hub.sum() + np.array(greedy, dtype=int)
    return hub, colours
