"""The map from nearly independent coordinates ε to parameters x, given the drivers u:

    x = Q(u)⁻¹η(u) + L(u)⁻ᵀε,   LL' = Q

The precision Q and the information η are sums of `Term`s. A standard normal ε gives x the
Gaussian with that Q and η, and the log Jacobian is −log |L|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, GaussianLayer
from stanvi.family.maps.curvature.curves import Curves
from stanvi.family.maps.curvature.term import Evaluation, Term
from stanvi.linalg.cholesky import Factors, Layout
from stanvi.support.arrays import even_slices

_CHUNK_ENTRIES = 2**17  # so that a chunk's matrices stay in the processor's cache


class Conditional(NamedTuple):
    """The Gaussians at some draws of the drivers."""

    factors: Factors
    whitened_mean: Array  # L⁻¹η
    slopes: Array  # of the basis
    evaluations: list[Evaluation]


@dataclass(frozen=True, eq=False)
class CurvatureLayer(GaussianLayer):
    drivers: AnyArray
    others: AnyArray  # in the order of elimination, by which the terms number them too
    stage_ends: AnyArray
    curves: Curves
    terms: tuple[Term, ...]

    @property
    def num_parameters(self) -> int:
        tables = [array for t in self.terms for array in (t.values[t.lower], t.scales.tables)]
        tables += [t.values[len(t.rows) :] for t in self.terms] + [t.changes for t in self.terms]
        tables += [blocks.tables for term in self.terms for blocks in term.blocks]
        return sum(int(np.count_nonzero(table)) for table in tables)

    def forward(self, inner: Array) -> tuple[Array, Array]:
        points, log_jacobian = inner.copy(), np.empty(len(inner))
        for rows, at in self._conditionals(points):
            whitened = at.whitened_mean + points[rows, self.others].T
            points[rows, self.others] = at.factors.solve_transposed(whitened).T
            log_jacobian[rows] = -at.factors.log_determinant
        return points, log_jacobian

    def inverse(self, outer: Array) -> Array:
        points = outer.copy()
        for rows, at in self._conditionals(points):
            whitened = at.factors.multiply_transposed(points[rows, self.others].T)
            points[rows, self.others] = (whitened - at.whitened_mean).T
        return points

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(inner)), np.empty_like(inner)
        for rows, at in self._conditionals(inner, inverts=True):
            theta, factors = inner[rows].copy(), at.factors
            whitened = at.whitened_mean + theta[:, self.others].T
            x = factors.solve_transposed(whitened)
            theta[:, self.others] = x.T
            values[rows], gradient = density(theta)
            values[rows] -= factors.log_determinant
            by_noise = factors.solve(gradient[:, self.others].T)
            by_information = factors.solve_transposed(by_noise)
            by_entries = factors.pull_back(
                np.array([whitened, by_noise]),
                np.array([x, by_information]),
                np.array([by_noise, at.whitened_mean]),
            )
            gradient[:, self.others] = by_noise.T
            for (term, slots), evaluation in zip(self._moving, at.evaluations, strict=True):
                by_basis = term.pull_back(evaluation, by_entries.take(slots, 0), by_information)
                gradient[:, self.drivers] += np.vecdot(by_basis, at.slopes)
            gradients[rows] = gradient
        return values, gradients

    def _conditional(self, drivers: Array, inverts: bool) -> Conditional:
        basis, slopes = self.curves.basis(drivers)
        entries, information = (np.repeat(c[:, None], len(drivers), axis=1) for c in self._constant)
        evaluations = [term.evaluate(basis) for term, _ in self._moving]
        for (_, slots), evaluation in zip(self._moving, evaluations, strict=True):
            entries[slots] = entries.take(slots, 0) + evaluation.precision
            information += evaluation.information
        factors = Factors.of(self.layout, entries, inverts)
        return Conditional(factors, factors.solve(information), slopes, evaluations)

    @cached_property
    def layout(self) -> Layout:
        rows = np.concatenate([term.rows for term in self.terms])
        columns = np.concatenate([term.columns for term in self.terms])
        return Layout(len(self.others), rows, columns, self.stage_ends)

    def _conditionals(
        self, points: Array, inverts: bool = False
    ) -> Iterator[tuple[slice, Conditional]]:
        for rows in even_slices(len(points), max(4, _CHUNK_ENTRIES // self.layout.length)):
            yield rows, self._conditional(points[rows, self.drivers], inverts)

    def _slots(self, term: Term) -> AnyArray:
        return self.layout.slots(term.lower_rows, term.lower_columns)

    @cached_property
    def _moving(self) -> list[tuple[Term, AnyArray]]:
        return [(term, self._slots(term)) for term in self.terms if not term.is_constant]

    @cached_property
    def _constant(self) -> tuple[Array, Array]:
        entries, information = np.zeros(self.layout.length), np.zeros(len(self.others))
        for term in self.terms:
            if term.is_constant:
                entries[self._slots(term)] += term.values[term.lower]
                information += term.values[len(term.rows) :]
        return entries, information
