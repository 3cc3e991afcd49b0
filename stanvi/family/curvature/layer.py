"""The map from nearly independent coordinates ε to parameters x, given the drivers u:

    x = Q(u)⁻¹η(u) + L(u)⁻ᵀε,   LL' = Q

The precision Q and the information η are sums of `Term`s. A standard normal ε gives x the
Gaussian with that Q and η, and the log Jacobian is −log |L|. The drivers pass through a `Warp`.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.curvature.cholesky import Factors, Layout
from stanvi.family.curvature.curves import Curves
from stanvi.family.curvature.term import Evaluation, Term
from stanvi.family.curvature.warp import Warp

_CHUNK_ENTRIES = 2**17  # so that a chunk's matrices stay in the processor's cache


class Conditional(NamedTuple):
    """The Gaussians at some draws of the drivers."""

    factors: Factors
    whitened_mean: Array  # L⁻¹η
    slopes: Array  # of the basis
    evaluations: list[Evaluation]


@dataclass(frozen=True, eq=False)
class CurvatureLayer:
    drivers: AnyArray
    others: AnyArray  # in the order of elimination, by which the terms number them too
    stage_ends: AnyArray
    curves: Curves
    terms: tuple[Term, ...]
    warp: Warp

    def with_warp(self, warp: Warp) -> Self:
        warped = copy(self)  # with all that is cached, none of which depends on the warp
        object.__setattr__(warped, "warp", warp)
        return warped

    @property
    def num_parameters(self) -> int:
        tables = [array for t in self.terms for array in (t.values[t.lower], t.scales.tables)]
        tables += [t.values[len(t.rows) :] for t in self.terms] + [t.changes for t in self.terms]
        tables += [blocks.tables for term in self.terms for blocks in term.blocks]
        tables += [self.warp.slopes - 1, self.warp.first]
        return sum(int(np.count_nonzero(table)) for table in tables)

    def forward(self, inner: Array) -> tuple[Array, Array]:
        """θ, and the log Jacobian."""
        theta = inner.copy()
        theta[:, self.drivers], slopes, _ = self.warp.forward(inner[:, self.drivers])
        log_jacobian = np.log(slopes).sum(axis=1)
        for rows, at in self._conditionals(theta):
            whitened = at.whitened_mean + inner[rows, self.others].T
            theta[rows, self.others] = at.factors.solve_transposed(whitened).T
            log_jacobian[rows] -= at.factors.log_determinant
        return theta, log_jacobian

    def inverse(self, theta: Array) -> tuple[Array, Array]:
        """The point before the layer, and the log Jacobian of the forward map there."""
        inner = theta.copy()
        inner[:, self.drivers] = self.warp.inverse(theta[:, self.drivers])
        log_jacobian = np.log(self.warp.forward(inner[:, self.drivers])[1]).sum(axis=1)
        for rows, at in self._conditionals(theta):
            whitened = at.factors.multiply_transposed(theta[rows, self.others].T)
            inner[rows, self.others] = (whitened - at.whitened_mean).T
            log_jacobian[rows] -= at.factors.log_determinant
        return inner, log_jacobian

    def pull_back(
        self, log_density_gradient: Callable[[Array], tuple[Array, Array]], inner: Array
    ) -> tuple[Array, Array]:
        """log p(θ) + log Jacobian, and its gradient, at points before the layer."""
        values, gradients = np.empty(len(inner)), np.empty_like(inner)
        points = inner.copy()
        points[:, self.drivers], slopes, bends = self.warp.forward(inner[:, self.drivers])
        for rows, at in self._conditionals(points):
            theta, factors = points[rows], at.factors
            whitened = at.whitened_mean + theta[:, self.others].T
            x = factors.solve_transposed(whitened)
            theta[:, self.others] = x.T
            values[rows], gradient = log_density_gradient(theta)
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
        gradients[:, self.drivers] = gradients[:, self.drivers] * slopes + bends
        return values + np.log(slopes).sum(axis=1), gradients

    def linear_form(self, inner: Array, index: int) -> tuple[Array, Array]:
        """The constant and the gradient of one parameter in ε, at each point's drivers."""
        points, unit = inner.copy(), (self.others == index).astype(float)[:, None]
        points[:, self.drivers] = self.warp.forward(inner[:, self.drivers])[0]
        means, gradients = np.empty(len(inner)), np.empty((len(inner), len(self.others)))
        for rows, at in self._conditionals(points):
            gradients[rows] = at.factors.solve(unit * np.ones_like(at.whitened_mean)).T
            means[rows] = np.vecdot(gradients[rows], at.whitened_mean.T)
        return means, gradients

    def _conditional(self, drivers: Array) -> Conditional:
        basis, slopes = self.curves.basis(drivers)
        entries, information = (np.repeat(c[:, None], len(drivers), axis=1) for c in self._constant)
        evaluations = [term.evaluate(basis) for term, _ in self._moving]
        for (_, slots), evaluation in zip(self._moving, evaluations, strict=True):
            entries[slots] = entries.take(slots, 0) + evaluation.precision
            information += evaluation.information
        factors = Factors.of(self.layout, entries)
        return Conditional(factors, factors.solve(information), slopes, evaluations)

    @cached_property
    def layout(self) -> Layout:
        rows = np.concatenate([term.rows for term in self.terms])
        columns = np.concatenate([term.columns for term in self.terms])
        return Layout(len(self.others), rows, columns, self.stage_ends)

    def _conditionals(self, points: Array) -> Iterator[tuple[slice, Conditional]]:
        chunks = -(-len(points) // max(4, _CHUNK_ENTRIES // self.layout.length))
        for chunk in range(chunks):
            rows = slice(chunk * len(points) // chunks, (chunk + 1) * len(points) // chunks)
            yield rows, self._conditional(points[rows, self.drivers])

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
