"""Three maps that together give the other coordinates a Gaussian for each value of the drivers.

Beneath `Affine`, the coordinates are in this order: the drivers, which pass through the other two
maps unchanged; each table of groups; and the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map

_REACH = 3.0  # in sds of a driver, where its effect levels off


class Table(NamedTuple):
    """Columns that hold a few effects for each of many groups."""

    start: int
    effects: int
    groups: int

    def of(self, values: Array) -> Array:
        """A view, by point, effect and group."""
        own = values[..., self.start : self.start + self.effects * self.groups]
        return own.reshape(*values.shape[:-1], self.effects, self.groups)


class Tabled(NamedTuple):
    """Coefficients that act on one table."""

    table: Table
    coefficients: Array


class Blocks(NamedTuple):
    """A symmetric matrix that is diagonal, but for a small block for each group."""

    diagonal: Array
    blocks: tuple[Tabled, ...]  # by effect, effect and group

    def times(self, values: Array) -> Array:
        product = values * self.diagonal
        for table, block in self.blocks:
            np.einsum("klj,nlj->nkj", block, table.of(values), out=table.of(product))
        return product


@dataclass(frozen=True, eq=False)
class Affine(Map):
    """Locations that are linear in the drivers, and constant scales. It also reorders."""

    order: AnyArray  # each inner coordinate's outer place
    places: AnyArray  # and each outer coordinate's inner place
    location: Array
    slopes: Array  # a row for each driver, which begins with a root of the drivers' covariance
    root: Blocks  # zero for the drivers
    inverse_root: Blocks

    def inverse(self, outer: Array) -> Array:
        gaps, count = outer.take(self.order, axis=1) - self.location, len(self.slopes)
        drivers = np.linalg.solve(self.slopes[:, :count].T, gaps[:, :count].T).T
        inner = self.inverse_root.times(gaps - drivers @ self.slopes)
        inner[:, :count] = drivers
        return inner

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        outer, count = self.root.times(inner), len(self.slopes)
        outer += inner[:, :count] @ self.slopes
        outer += self.location
        values, gradients = density(outer.take(self.places, axis=1))
        gradients = gradients.take(self.order, axis=1)
        pulled = self.root.times(gradients)
        pulled[:, :count] = gradients @ self.slopes.T
        return values + self._log_jacobian, pulled

    @cached_property
    def _log_jacobian(self) -> float:
        count = len(self.slopes)
        logs = np.log(self.root.diagonal[count:])
        for table, block in self.root.blocks:
            own = table._replace(start=table.start - count).of(logs)
            own[:] = np.linalg.slogdet(block.T)[1] / table.effects
        return float(logs.sum() + np.linalg.slogdet(self.slopes[:, :count])[1])


@dataclass(frozen=True, eq=False)
class LowRank(Map):
    """Rescales some orthogonal directions, by factors whose logs are linear in the `features`."""

    directions: Array  # a row for each
    log_scales: Array

    def stretched(self, values: Array, factors: Array) -> Array:
        return values + (values @ self.directions.T * (factors - 1)) @ self.directions

    def inverse(self, outer: Array) -> Array:
        return self.stretched(
            outer, np.exp(-_features_for(outer, self.log_scales)[0] @ self.log_scales)
        )

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        terms, slopes = _features_for(inner, self.log_scales)
        logs, along = terms @ self.log_scales, inner @ self.directions.T
        factors = np.exp(logs)
        values, gradients = density(inner + (along * (factors - 1)) @ self.directions)
        pulls = gradients @ self.directions.T
        pulled = gradients + (pulls * (factors - 1)) @ self.directions
        pulled[:, : slopes.shape[1]] += (
            (along * pulls * factors + 1) @ self.log_scales[1:].T * slopes
        )
        return values + logs.sum(axis=1), pulled


@dataclass(frozen=True, eq=False)
class Local(Map):
    """Adds to each of a group's effects some of those before it, and rescales every coordinate.

    The multiples and the log scales are linear in the `features`.
    """

    log_scales: Array
    shears: tuple[Tabled, ...]  # a column for each pair of effects in each group

    def inverse(self, outer: Array) -> Array:
        terms = _features_for(outer, self.log_scales)[0]
        inner = outer * np.exp(-terms @ self.log_scales)
        for table, coefficients in self.shears:
            own = table.of(inner)
            for effect, multiples in _by_effect(table, terms @ coefficients):
                own[:, effect] -= (multiples * own[:, :effect]).sum(axis=1)
        return inner

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        terms, slopes = _features_for(inner, self.log_scales)
        logs, outer = terms @ self.log_scales, inner.copy()
        shears = [terms @ coefficients for _, coefficients in self.shears]
        for (table, _), shear in zip(self.shears, shears, strict=True):
            own, sheared = table.of(inner), table.of(outer)
            for effect, multiples in _by_effect(table, shear):
                sheared[:, effect] += (multiples * own[:, :effect]).sum(axis=1)
        factors = np.exp(logs)
        outer *= factors
        values, gradients = density(outer)
        by_term, pulled = (outer * gradients + 1) @ self.log_scales.T, gradients * factors
        for (table, coefficients), shear in zip(self.shears, shears, strict=True):
            own, pulls = table.of(inner), table.of(pulled)
            for effect, multiples in _by_effect(table, shear):
                pulls[:, :effect] += multiples * pulls[:, effect, None]
                multiples[:] = own[:, :effect] * pulls[:, effect, None]  # now the shear's gradient
            by_term += shear @ coefficients.T
        pulled[:, : slopes.shape[1]] += by_term[:, 1:] * slopes
        return values + logs.sum(axis=1), pulled


@dataclass(frozen=True, eq=False)
class Linear(Map):
    """A symmetric matrix times the first few coordinates."""

    matrix: Array

    def inverse(self, outer: Array) -> Array:
        return _times_first(outer, np.linalg.inv(self.matrix))

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        values, gradients = density(_times_first(inner, self.matrix))
        return values + self._log_jacobian, _times_first(gradients, self.matrix)

    @cached_property
    def _log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])


def features(drivers: Array) -> tuple[Array, Array]:
    """A constant and a bounded function of each driver, with the slopes of the latter."""
    terms, bounded = np.ones((len(drivers), 1 + drivers.shape[1])), np.tanh(drivers / _REACH)
    terms[:, 1:] = _REACH * bounded
    return terms, 1 - bounded * bounded


def _features_for(points: Array, coefficients: Array) -> tuple[Array, Array]:
    return features(points[:, : len(coefficients) - 1])


def _by_effect(table: Table, shear: Array) -> Iterator[tuple[int, Array]]:
    pairs = shear.reshape(len(shear), -1, table.groups)
    for effect in range(1, table.effects):
        yield effect, pairs[:, effect * (effect - 1) // 2 :][:, :effect]


def _times_first(values: Array, matrix: Array) -> Array:
    product = values.copy()
    product[:, : len(matrix)] = values[:, : len(matrix)] @ matrix
    return product
