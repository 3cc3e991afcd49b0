"""How to read a sparse symmetric matrix from a few products (Curtis, Powell & Reid 1974).

Columns that share no row have one colour, and are probed together. A *hub*, which has many
neighbours, gets a colour of its own, and its row is read from its column.
"""

from typing import Any

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array


class Colouring:
    """Each entry is in the row `read` of the response to the colour of the column `moved`."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = pattern = sparse.csr_array(pattern).sorted_indices()
        self.size = pattern.shape[0]
        self.rows, self.columns = (axis.astype(int) for axis in pattern.tocoo().coords)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        hub, self.colours = _colour(pattern)
        swapped = hub[self.rows] & ~hub[self.columns]
        self.moved = np.where(swapped, self.rows, self.columns)
        self.read = np.where(swapped, self.columns, self.rows)
        self._transposed = np.lexsort((self.rows, self.columns))

    def symmetric(self, entries: Array) -> Array:
        return (entries + entries[self._transposed]) / 2

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.pattern.indices, self.pattern.indptr))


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
