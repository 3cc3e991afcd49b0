"""One Gaussian factor of the posterior, its prior or its likelihood, as the drivers move it:

    −½ y'H(u)y + e(u) h(u)'y,   y = T(u) x

T is a diagonal scale times one small matrix for each block. The log scale, log e and the changes of
H and h are sums of curves, one for each driver. A block's matrix is a product of such curves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import gradient_in_basis, summed
from stanvi.family.maps.curvature.scales import Scales
from stanvi.linalg.cholesky import summing


class Blocks(NamedTuple):
    """Groups of coordinates that the drivers mix alike, as each subject's intercept and slope."""

    members: AnyArray  # (block size, groups)
    drivers: AnyArray  # in the order of the product
    tables: Array  # (drivers, basis, block size, block size)

    def factors(self, basis: Array) -> Array:
        """Each driver's, with shape (drivers, draws, block size, block size)."""
        flat = basis[:, self.drivers].swapaxes(0, 1) @ self.tables.reshape(
            *self.tables.shape[:2], -1
        )
        return flat.reshape(*flat.shape[:2], *self.tables.shape[2:])

    def products(self, basis: Array) -> tuple[Array, list[Array]]:
        """The factors, and their product so far after each."""
        factors = self.factors(basis)
        products = [factors[0]]
        for factor in factors[1:]:
            products.append(products[-1] @ factor)
        return factors, products


class Evaluation(NamedTuple):
    """A term at some draws of the drivers, with a column for each."""

    precision: Array  # the lower triangle of T'HT
    information: Array  # e·T'h
    scale: Array
    scale_pairs: Array
    pull: Array  # e
    shares: list[Array]
    mixing: list[tuple[Array, list[Array]]]
    half_mixed: Array  # HN and then h, a row for each draw, where N is the blocks' part of T


@dataclass(frozen=True, eq=False)
class Term:
    """Tables have a row for each of a driver's basis functions."""

    rows: AnyArray  # both triangles of H, sorted, with whole blocks
    columns: AnyArray
    values: Array  # H's entries, and then h
    scales: Scales
    blocks: tuple[Blocks, ...]
    tabulated: AnyArray  # the drivers whose changes to the values are in a table
    changes: Array  # (tabulated, basis, values)

    @property
    def size(self) -> int:
        return len(self.values) - len(self.rows)

    @cached_property
    def lower(self) -> AnyArray:
        return np.flatnonzero(self.rows >= self.columns)

    @cached_property
    def lower_rows(self) -> AnyArray:
        return self.rows[self.lower]

    @cached_property
    def lower_columns(self) -> AnyArray:
        return self.columns[self.lower]

    @cached_property
    def is_constant(self) -> bool:
        return not (self.scales.tables.any() or self.blocks or len(self.tabulated))

    def evaluate(self, basis: Array) -> Evaluation:
        values, count = self.values[None], len(self.rows)
        if len(self.tabulated):
            values = values + summed(basis[:, self.tabulated], self.changes)
        mixing, half_mixed = [blocks.products(basis) for blocks in self.blocks], values
        if mixing:
            transposes = [products[-1].swapaxes(1, 2) for _, products in mixing]
            half_mixed = _mixed(values, transposes, self._block_columns)
            values = _mixed(half_mixed, transposes, self._block_rows)
        logs, shares = self.scales.logs(basis)
        scales = np.exp(logs.T, order="C")
        scale, pull = scales[:-1], scales[-1]
        pairs = scale.take(self.lower_rows, 0)
        pairs *= scale.take(self.lower_columns, 0)
        precision, information = (
            pairs * values.take(self.lower, 1).T,
            scale * pull * values.T[count:],
        )
        return Evaluation(precision, information, scale, pairs, pull, shares, mixing, half_mixed)

    def pull_back(self, at: Evaluation, by_precision: Array, by_information: Array) -> Array:
        """The gradient in the basis functions."""
        by_logs = np.empty((self.size + 1, len(at.pull)))
        np.multiply(by_information, at.information, out=by_logs[:-1])
        by_logs[-1] = by_logs[:-1].sum(axis=0)
        by_logs[:-1] += self._incidence @ (by_precision * at.precision)
        gradient = self.scales.pull_back(at.shares, by_logs.T)
        if not (self.blocks or len(self.tabulated)):
            return gradient
        by_lower, count = by_precision * at.scale_pairs, len(self.rows)
        by_lower[self.lower_rows == self.lower_columns] *= 2
        # Twice the symmetric gradient in H, since each block is on both sides of it.
        by_values: Array = np.hstack(
            [by_lower.take(self._to_lower, 0).T, (by_information * at.scale * at.pull).T]
        )
        for blocks, places, mixing in zip(self.blocks, self._block_rows, at.mixing, strict=True):
            by_product = at.half_mixed.take(places, 1) @ by_values.take(places, 1).swapaxes(1, 2)
            gradient[:, blocks.drivers] += _through_product(blocks, *mixing, by_product)
        if len(self.tabulated):
            matrices = [products[-1] for _, products in at.mixing]
            by_values = _mixed(
                _mixed(by_values, matrices, self._block_rows), matrices, self._block_columns
            )
            by_values[:, :count] /= 2
            gradient[:, self.tabulated] += gradient_in_basis(by_values, self.changes)
        return gradient

    @cached_property
    def _incidence(self) -> Any:
        return summing(self.lower_rows, self.size) + summing(self.lower_columns, self.size)

    @cached_property
    def _transposed(self) -> AnyArray:
        return np.lexsort((self.rows, self.columns))

    @cached_property
    def _to_lower(self) -> AnyArray:
        return np.searchsorted(self.lower, np.maximum(np.arange(len(self.rows)), self._transposed))

    @cached_property
    def _block_entries(self) -> list[AnyArray]:
        """For each kind of block, the entries in the rows of its first members, its second..."""
        starts = np.searchsorted(self.rows, np.arange(self.size + 1))
        found = []
        for blocks in self.blocks:
            counts = np.diff(starts)[blocks.members[0]]
            steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            found.append(np.repeat(starts[blocks.members], counts, axis=1) + steps)
        return found

    @cached_property
    def _block_rows(self) -> list[AnyArray]:
        pairs = zip(self._block_entries, self.blocks, strict=True)
        return [np.hstack([entries, len(self.rows) + blocks.members]) for entries, blocks in pairs]

    @cached_property
    def _block_columns(self) -> list[AnyArray]:
        return [self._transposed[entries] for entries in self._block_entries]


def scaled_effects(x: Array, basis: Array, scales: Scales, kinds: tuple[Blocks, ...]) -> Array:
    """Tx/e, which is what a term's own Gaussian sees of each row x."""
    logs = scales.logs(basis)[0]
    y = x * np.exp(logs[:, :-1] - logs[:, -1:])
    for blocks in kinds:
        y[:, blocks.members] = blocks.products(basis)[1][-1] @ y[:, blocks.members]
    return y


def _mixed(values: Array, matrices: list[Array], places: list[AnyArray]) -> Array:
    if not matrices:
        return values
    mixed = np.broadcast_to(values, (len(matrices[0]), values.shape[1])).copy()
    for matrix, place in zip(matrices, places, strict=True):
        mixed[:, place] = matrix @ values.take(place, axis=1)
    return mixed


def _through_product(blocks: Blocks, factors: Array, products: list[Array], by: Array) -> Array:
    by_factors = np.empty_like(factors)
    for place in range(len(factors) - 1, 0, -1):
        by_factors[place] = products[place - 1].swapaxes(1, 2) @ by
        by = by @ factors[place].swapaxes(1, 2)
    by_factors[0] = by
    tables = blocks.tables.reshape(*blocks.tables.shape[:2], -1)
    return (by_factors.reshape(*factors.shape[:2], -1) @ tables.swapaxes(1, 2)).swapaxes(0, 1)
