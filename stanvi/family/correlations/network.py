"""A sparse triangular matrix U = I − A, in which each coordinate regresses on a few parents.

Coordinates of one depth don't depend on each other, so a solve takes a few NumPy calls for each
depth. A has a weight for each link, and methods take a row for each vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array


class Stage(NamedTuple):
    """Coordinates that are updated at once. Short rows are padded with link −1, of no weight."""

    targets: AnyArray
    sources: AnyArray
    links: AnyArray


class Network:
    """Any two parents of a coordinate must be linked themselves. Then the covariance of each
    linked pair follows from those before it, by Takahashi's recursion."""

    def __init__(self, size: int, children: AnyArray, parents: AnyArray) -> None:
        self.size, self.children, self.parents = size, children, parents
        depth = _depths(size, children, parents)
        self.stages = list(_stages(children, parents, depth))
        self.transposed = list(_stages(parents, children, depth))[::-1]
        self.among = [self._places(stage) for stage in self.stages]

    def covariances(self, weights: Array, innovations: Array) -> Array:
        """Of U⁻¹e, for independent e with these variances: that of each coordinate with itself,
        then that of each linked pair, then a zero."""
        table = np.concatenate([innovations, np.zeros(len(weights) + 1)], dtype=float)
        pairs, padded = table[self.size :], _padded(weights)
        for stage, among in zip(self.stages, self.among, strict=True):
            own = padded[stage.links]
            pairs[stage.links] = with_parents = np.einsum("kpq,kq->kp", table[among], own)
            table[stage.targets] += np.einsum("kp,kp->k", with_parents, own)
        return table

    def _places(self, stage: Stage) -> AnyArray:
        """Where `covariances` has the covariance matrix of each target's parents."""
        one, other = stage.sources[:, :, None], stage.sources[:, None]
        known, wanted = self._key(self.children, self.parents), self._key(one, other)
        order = np.argsort(known)
        link = order[np.searchsorted(known, wanted, sorter=order) % len(order)]
        real = (stage.links[:, :, None] >= 0) & (stage.links[:, None] >= 0)
        if (real & (one != other) & (known[link] != wanted)).any():
            raise ValueError("two parents of one coordinate are not linked")
        return np.where(real, np.where(one == other, one, self.size + link), -1)

    def _key(self, one: AnyArray, other: AnyArray) -> AnyArray:
        return np.minimum(one, other).astype(np.int64) * self.size + np.maximum(one, other)


@dataclass(frozen=True, eq=False)
class Links:
    network: Network
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def with_weights(self, weights: Array) -> "Links":
        return Links(self.network, weights)

    def solve(self, vectors: Array) -> Array:
        return _sweep(self.network.stages, self.weights, vectors)

    def solve_transposed(self, vectors: Array) -> Array:
        return _sweep(self.network.transposed, self.weights, vectors)

    def multiply(self, vectors: Array) -> Array:
        return _sweep(self.network.stages[::-1], -self.weights, vectors)

    def multiply_transposed(self, vectors: Array) -> Array:
        return _sweep(self.network.transposed[::-1], -self.weights, vectors)

    def scaled(self, scale: Array) -> Array:
        """The weights, once each coordinate is multiplied by its scale."""
        return self.weights * (scale[self.network.children] / scale[self.network.parents])

    def variances(self, innovations: Array) -> Array:
        """Of U⁻¹e, for independent e with these variances."""
        if not self:
            return innovations
        return self.network.covariances(self.weights, innovations)[: len(innovations)]

    def precision_diagonal(self, innovations: Array) -> Array:
        """Of U⁻¹e, for independent e with these precisions."""
        as_parent = np.square(self.weights, dtype=float) * innovations[self.network.children]
        return innovations + np.bincount(self.network.parents, as_parent, len(innovations))


def _depths(size: int, children: AnyArray, parents: AnyArray) -> AnyArray:
    depth = np.zeros(size, dtype=int)
    for _ in range(size + 1):
        if (depth[children] > depth[parents]).all():
            return depth
        np.maximum.at(depth, children, depth[parents] + 1)
    raise ValueError("the links run in a circle")


def _stages(targets: AnyArray, sources: AnyArray, depth: AnyArray) -> Iterator[Stage]:
    """By depth, and within it by the number of sources, so that padding wastes little."""
    counts, order = np.bincount(targets, minlength=len(depth)), np.argsort(targets, kind="stable")
    firsts, active = np.cumsum(counts) - counts, np.flatnonzero(counts)
    kinds = 64 * depth[active] + np.log2(counts[active] - 0.5).clip(0).astype(int) // 2
    for kind in np.unique(kinds):
        group = active[kinds == kind]
        slots = np.arange(counts[group].max())
        real = slots < counts[group, None]
        links = order[firsts[group, None] + slots * real]
        yield Stage(group, sources[links], np.where(real, links, -1))


def _sweep(stages: list[Stage], weights: Array, vectors: Array) -> Array:
    if not stages:
        return vectors
    columns, padded = vectors.T.copy(), _padded(weights)
    for targets, sources, links in stages:
        columns[targets] += np.einsum("kp,kpn->kn", padded[links], columns.take(sources, axis=0))
    return np.ascontiguousarray(columns.T)


def _padded(weights: Array) -> Array:
    return np.concatenate([weights, np.zeros(1, weights.dtype)])


NO_LINKS = Links(Network(0, np.zeros(0, dtype=int), np.zeros(0, dtype=int)), np.zeros(0))
