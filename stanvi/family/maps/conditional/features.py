"""The functions of the drivers that the conditional layer regresses on."""

import numpy as np

from stanvi._typing import AnyArray, Array


class Features:
    """A constant, then for each driver in turn u itself and, if `curved`, also √(1 + u²),
    u/√(1 + u²) and u times each driver so far. A feature's *level* is its last driver.

    A group-level scale acts on its members over part of its range and flattens out beyond, which
    the two square roots can follow and a polynomial cannot.
    """

    def __init__(self, drivers: int, curved: bool) -> None:
        sizes = [4 + level if curved else 1 for level in range(drivers)]
        self._curved = curved
        self._starts = [1 + sum(sizes[:level]) for level in range(drivers)]
        self.levels: AnyArray = np.repeat(np.arange(-1, drivers), [1, *sizes])
        self.linear: AnyArray = np.array([0, *self._starts])
        # What may go in an exponent: nothing that grows faster than the drivers themselves.
        self.tame: AnyArray = np.array(
            [0, *(start + k for start in self._starts for k in range(3 if curved else 1))]
        )
        self.every: AnyArray = np.arange(len(self.levels))

    def blank(self, like: Array) -> Array:
        """A row for each of `like`'s. Only the constant is filled in."""
        values = np.zeros((len(like), len(self.levels)), order="F")
        values[:, 0] = 1
        return values

    def fill(self, values: Array, level: int, u: Array) -> None:
        start = self._starts[level]
        values[:, start] = u
        if self._curved:
            values[:, start + 1] = soft = np.sqrt(1 + u * u)
            values[:, start + 2] = u / soft
            so_far = values[:, self.linear[1 : level + 2]]
            values[:, start + 3 : start + 4 + level] = so_far * u[:, None]

    def pull_back(self, values: Array, level: int, cotangents: Array) -> Array:
        """The gradient at this level's driver. Earlier drivers' shares go into `cotangents`."""
        start, so_far = self._starts[level], self.linear[1 : level + 2]
        if not self._curved:
            return cotangents[:, start]
        products = cotangents[:, start + 3 : start + 4 + level]
        cotangents[:, so_far] += products * values[:, start, None]
        return (
            cotangents[:, start]
            + cotangents[:, start + 1] * values[:, start + 2]
            + cotangents[:, start + 2] / values[:, start + 1] ** 3
            + np.vecdot(products, values[:, so_far])
        )
