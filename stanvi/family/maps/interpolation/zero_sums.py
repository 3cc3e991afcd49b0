"""Another orthonormal basis for vectors that sum to zero.

In Stan's, each coordinate moves all the elements before it, which makes a sparse precision matrix
dense. In this one, a Householder reflection's, each moves its own element and hardly any other.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array


class ZeroSums(NamedTuple):
    """The maps are rotations, so they take gradients as they take points."""

    blocks: AnyArray  # a row for each vector: its first coordinate, and the one after its last

    def to_stan(self, points: Array) -> Array:
        points = points.copy() if len(self.blocks) else points
        for start, end in self.blocks:
            own, root = points[:, start:end], np.sqrt(end - start + 1)
            total, counts = own.sum(axis=1, keepdims=True), np.arange(1.0, end - start + 1)
            own -= total / (root * (root - 1))
            following = np.hstack([own[:, 1:], total / root])
            own[:] = (own.cumsum(axis=1) - counts * following) / np.sqrt(counts * (counts + 1))
        return points

    def from_stan(self, points: Array) -> Array:
        points = points.copy() if len(self.blocks) else points
        for start, end in self.blocks:
            own, counts = points[:, start:end], np.arange(1.0, end - start + 1)
            shares = own / np.sqrt(counts * (counts + 1))
            np.cumsum(shares[:, ::-1], axis=1, out=own[:, ::-1])
            shares *= counts
            own[:, 1:] -= shares[:, :-1]
            own -= shares[:, -1:] / (np.sqrt(end - start + 1) - 1)
        return points
