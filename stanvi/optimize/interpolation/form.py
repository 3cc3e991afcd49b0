"""The form of a large precision matrix: sparse, with a few dense rows and a few narrow directions.

Whatever else it has is the *background*: many weak entries, as between the levels of two crossed
factors. That is left out, and everything here is measured so as to bear it as noise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array
from stanvi.linalg.colouring import Colouring
from stanvi.linalg.ordering import find_ordering
from stanvi.linalg.pattern import find_pattern
from stanvi.linalg.products import Products
from stanvi.optimize.interpolation.rotated import Rotated
from stanvi.support.arrays import TINY

_CLEAR = 4.0  # an entry is kept if it is so many times the background,
_WEAKEST = 0.002, 0.04  # or half that beyond these limits, which are shares of its row's norm
_SCALING_PROBES, _SCALING_ROUNDS = 6, 8
# Scaling ends when most are within a factor of 2.
_MOST_ROWS, _LEAST_NORM, _LARGEST_NORM = 0.9, 1e-4, 4
_MOST_NARROW, _NARROW_ROUNDS, _NARROW = 6, 3, 5.0  # an eigenvalue, where every row has norm one
_GROUPS, _NEIGHBOURS = 48, 8  # a hub's row is spread over more groups of columns than this
_HUB_SPREAD, _MOST_HUBS = 0.04, 64  # the share of its squared norm that is in the other groups
_STRONG_HUB, _ZERO, _STEPS = 0.25, 1e-6, (0.8, 1.2)
_DRAWS_FOR_A_FACTOR = 50
_NOISY_COLOURS = 16


class Form(NamedTuple):
    others: AnyArray  # the local coordinates in the order of elimination, and then the hubs
    stage_ends: AnyArray
    colouring: Colouring  # of the local ones
    colours: AnyArray  # split further where there is a background, which then averages out
    signs: Array
    narrow: Array  # a row for each direction

    @property
    def local(self) -> int:
        return self.colouring.size


class Reading(NamedTuple):
    """At one point, and numbered as the coordinates were given."""

    unit: Array
    hubs: AnyArray  # a mask
    narrow: Array
    pattern: Any
    has_background: bool


def read_at(
    target: Rotated, point: Array, unit: Array, others: AnyArray, rng: np.random.Generator
) -> Reading | None:
    """None if too many entries are strong."""
    matrix = _Scaled(Products(target, point[None], others, unit[others]), rng)
    matrix.equilibrate()
    starts, ends = target.zero_sums.blocks.T[..., None]
    sums = (starts <= others) & (others < ends)  # each of which stands for a last element
    if len(narrow := matrix.remove_narrow(sums.astype(float))):
        matrix.equilibrate()
    sizes = matrix.remove_hubs()
    background = sizes[-_NEIGHBOURS - 1]
    lengths = rng.uniform(*_STEPS, len(others))

    def stronger_than(least: Array | float, steps: Array) -> Any | None:
        if (sizes[-2] <= least).all():
            return sparse.eye_array(len(others), dtype=bool, format="csr")
        return find_pattern(lambda moved: np.abs(matrix(moved * steps)) > least, len(others))

    # Steps of one sign keep a lattice's entries from cancelling, but would add up a background.
    if _is_sparse(sizes) and (pattern := stronger_than(_WEAKEST[0], lengths)) is not None:
        return Reading(matrix.unit, matrix.hubs, narrow, pattern, False)
    least = np.maximum(np.clip(_CLEAR * background, *_WEAKEST), 2 * background)
    pattern = stronger_than(least, lengths * matrix.signs(1))
    return None if pattern is None else Reading(matrix.unit, matrix.hubs, narrow, pattern, True)


def _is_sparse(sizes: Array) -> bool:
    """Whether most rows have only a few entries, as under nested factors."""
    return bool(np.median(sizes[-_NEIGHBOURS - 1]) < _ZERO)


def form_of(readings: Sequence[Reading], others: AnyArray, rng: np.random.Generator) -> Form | None:
    """With all that any of them has. None if its factor would fill in too much."""
    hubs = np.any([reading.hubs for reading in readings], axis=0)
    local = np.flatnonzero(~hubs)
    pattern = sparse.csr_array(sum(reading.pattern for reading in readings))[local][:, local]
    if (ordering := find_ordering(pattern.astype(bool), _DRAWS_FOR_A_FACTOR)) is None:
        return None
    order, local = ordering.order, local[ordering.order]
    colouring = Colouring(pattern[order][:, order].astype(bool))
    colours = colouring.colours
    if any(reading.has_background for reading in readings):
        parts = -(-_NOISY_COLOURS // (colours.max() + 1))
        split = parts * colours + rng.integers(parts, size=len(local))
        colours = np.unique(split, return_inverse=True)[1]
    narrow = max((reading.narrow for reading in reversed(readings)), key=len)[:, local]
    signs = rng.choice([-1.0, 1.0], len(local))
    others = np.append(others[local], others[hubs])
    return Form(others, ordering.stage_ends, colouring, colours, signs, narrow)


def nystrom(directions: Array, products: Array) -> Array:
    """Rows Y such that Y′Y has these products with these directions."""
    curvatures, axes = np.linalg.eigh(directions @ products.T)
    kept = curvatures > 0
    return (axes[:, kept] / np.sqrt(curvatures[kept])).T @ products


class _Scaled:
    """The matrix in units where its rows have norm one, less the parts that have been found."""

    def __init__(self, products: Products, rng: np.random.Generator) -> None:
        self._products, self._rng, size = products, rng, len(products.unit)
        self.hubs = np.zeros(size, dtype=bool)
        self._low_rank: Array = np.zeros((0, size))

    @property
    def unit(self) -> Array:
        return self._products.unit

    def __call__(self, vectors: Array) -> Array:
        unit = self.unit * ~self.hubs
        vectors = vectors * unit
        return (self._products(vectors) - (vectors @ self._low_rank.T) @ self._low_rank) * unit

    def signs(self, rows: int) -> Array:
        return self._rng.choice([-1.0, 1.0], (rows, len(self.unit)))

    def equilibrate(self) -> None:
        """By Ruiz's method, with the norms taken from random products."""
        for _ in range(_SCALING_ROUNDS):
            norms = np.sqrt(np.mean(self(self.signs(_SCALING_PROBES)) ** 2, axis=0)).clip(
                _LEAST_NORM
            )
            self._products.unit = self.unit / np.sqrt(norms)
            if (
                np.quantile(np.abs(np.log(norms)), _MOST_ROWS) < np.log(2)
                and norms.max() < _LARGEST_NORM
            ):
                break

    def remove_narrow(self, known: Array) -> Array:
        """The `known` directions, and any that subspace iteration finds. One that lies within a
        few coordinates is left to the hubs."""
        self._low_rank = nystrom(known, self._products(known))
        products = self.signs(_MOST_NARROW)
        for _ in range(_NARROW_ROUNDS):
            basis = np.linalg.qr(products.T).Q.T
            products = self(basis)
        curvatures, axes = np.linalg.eigh(basis @ products.T)
        basis, products = axes.T @ basis, axes.T @ products
        kept = (curvatures > _NARROW) & ((basis**4).sum(axis=1) < 1 / _MOST_HUBS)
        narrow = np.vstack([known, basis[kept] * self.unit])
        self._low_rank = nystrom(narrow, self._products(narrow))
        return narrow

    def remove_hubs(self) -> Array:
        """It returns each row's products with some random groups of columns, sorted by size."""
        while True:
            groups = self._rng.integers(_GROUPS, size=len(self.unit))
            products = self((groups == np.arange(_GROUPS)[:, None]) * self.signs(1))
            sizes = np.sort(np.abs(products), axis=0)
            spread = np.square(sizes[:-_NEIGHBOURS]).sum(axis=0) / (
                np.square(sizes).sum(axis=0) + TINY
            )
            # The strongest and the densest go first, as their columns make other rows look spread.
            new = np.argsort(-spread)[: _MOST_HUBS - self.hubs.sum()]
            new = new[spread[new] > max(_HUB_SPREAD, _STRONG_HUB * spread.max())]
            if len(dense := new[sizes[0, new] > _ZERO]) or _is_sparse(sizes):
                new = dense
            if not len(new):
                return sizes
            self.hubs[new] = True
