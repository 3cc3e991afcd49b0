"""Measurements of the posterior, carried into the coordinates in which a term is constant.

A draw is measured where the scaling drivers are at their base, with its effects moved so that
the data see the same values. A Gaussian is kept as one vector: H's entries, and then h.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from stanvi._typing import Array
from stanvi.family.maps.curvature.term import scaled_effects
from stanvi.linalg.hessians import Expansion
from stanvi.optimize.curvature.form import Form
from stanvi.optimize.curvature.reading.effect import block_matrix

_RIDGE = 1e-5


class TermCoordinates:
    def __init__(self, form: Form) -> None:
        self._form, self._hessians = form, form.hessians
        self._kept = np.isin(np.arange(len(form.drivers)), form.tabulated)

    def at_base(self, theta: Array) -> Array:
        """Of rows that share their drivers."""
        form, others, points = self._form, self._hessians.others, theta.copy()
        data, drivers = form.scalings[1], theta[:, form.drivers]
        points[:, form.drivers] = np.where(self._kept, drivers, form.base)
        y = scaled_effects(
            theta[:, others], form.curves.basis(drivers)[0], data.scales, data.blocks
        )
        points[:, others] = (self._inverse(1, points[0]) @ y.T).T if data.rough else y
        return points

    def whole(self, points: Array, hessians: int = 1) -> Array:
        """The Gaussian with the mean gradient of these points, and the first few's curvature."""
        found = [self._hessians.at(point) for point in points[:hessians]]
        precision, gradient = (np.mean(part, axis=0) for part in zip(*found, strict=True))
        if len(points) > hessians:
            values, gradients = self._hessians.target.log_density_gradient(points)
            points = points[np.isfinite(values)]
            gradient = gradients[np.isfinite(values)][:, self._hessians.others].sum(axis=0) / len(
                points
            )
        return self._natural(Expansion(precision, gradient), points.sum(axis=0) / len(points))

    def prior(self, point: Array) -> Array:
        return self._natural(self._form.split.prior(point), point)

    def within(self, side: int, values: Array, point: Array) -> Array:
        """A term's Gaussian as it is before T, which at the base has only its rough part left."""
        if not self._form.scalings[side].rough:
            return values
        hessians, inverse = self._hessians, self._inverse(side, point)
        precision, information = np.split(values, [len(hessians.rows)])
        precision = hessians.entries(inverse.T @ hessians.matrix(precision) @ inverse)
        return np.append(precision, inverse.T @ information)

    def concave(self, data: Array, prior: Array, point: Array) -> Array:
        """The data's Gaussian without its directions of negative curvature, which would outgrow
        the prior at a large scale. A sparse one stays as it is, as this would fill it in."""
        hessians, size = self._hessians, self._hessians.size
        if len(hessians.rows) < size**2:
            return data
        unit = 1 / np.sqrt(np.abs(data[hessians.diagonal]) + np.abs(prior[hessians.diagonal]))
        matrix = data[: size**2].reshape(size, size) * np.outer(unit, unit)
        if not np.isfinite(matrix).all() or not lapack.dpotrf(matrix + _RIDGE * np.eye(size))[1]:
            return data
        curvatures, axes = np.linalg.eigh(matrix)
        added = (axes * np.maximum(-curvatures, 0)) @ axes.T / np.outer(unit, unit)
        return data + np.append(added, added @ point[hessians.others])

    def _inverse(self, side: int, point: Array) -> Any:
        scaling = self._form.scalings[side]
        basis = self._form.curves.basis(point[None, self._form.drivers])[0]
        inverses = [
            (kind.members, np.linalg.inv(kind.products(basis)[1][-1][0]))
            for kind in scaling.blocks
            if np.isin(kind.drivers, scaling.rough).any()
        ]
        return block_matrix(np.ones(self._hessians.size), inverses)

    def _natural(self, found: Expansion, point: Array) -> Array:
        shift = self._hessians.matrix(found.precision) @ point[self._hessians.others]
        return np.append(found.precision, found.gradient + shift)
