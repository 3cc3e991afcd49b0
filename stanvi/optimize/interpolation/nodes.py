"""A node: the Gaussian that fits the posterior at one value of the drivers."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.linalg.lbfgs import Waypoint, climb
from stanvi.linalg.lockstep import answered
from stanvi.linalg.products import Products, RejectedError
from stanvi.optimize.interpolation.form import Form
from stanvi.optimize.interpolation.precision import Precision
from stanvi.optimize.interpolation.rotated import Rotated

_PAIRS, _LONE_PAIRS = 4, 16  # of draws for a node; and for the only one, where no driver varies
_PASSES, _STEPS = 10, 15
_STALE = 0.02  # twice a gain for each coordinate, beyond which the curvature is measured again
_QUADRATIC = 1e-3  # a gradient's second difference, in standard deviations


class Node(NamedTuple):
    point: Array  # the drivers, and the mean of the others
    precision: Precision
    unit: Array  # of the probes, on which the background's noise in the curvature depends
    elbo: float  # given the drivers, which stands for their log marginal density


class Nodes:
    """All share their noise, so that the ELBO is a smooth function of the drivers."""

    def __init__(self, target: Rotated, form: Form, rng: np.random.Generator) -> None:
        self.target, self.form = target, form
        self._is_lone = len(form.others) == target.dimension
        self._noise = rng.choice(
            [-1.0, 1.0], (_LONE_PAIRS if self._is_lone else _PAIRS, len(form.others))
        )
        self._is_quadratic = False  # then the gradient and the curvature need no average

    def first(self, point: Array, unit: Array) -> Node | None:
        node = self._node(point, unit[self.form.others], None)
        if node is None:
            return None
        offsets = self._offsets(node.precision)[:1]
        points = node.point + np.vstack([offsets, -offsets, 0 * offsets])
        bend = np.array([1, 1, -2]) @ self.target.log_density_gradient(points)[1]
        self._is_quadratic = np.abs(bend[self.form.others] * node.precision.unit).max() < _QUADRATIC
        return node

    def near(self, known: Node, point: Array) -> Node | None:
        """At the drivers of `point`, whose other coordinates are a guess. None if it fails."""
        return self._node(point, known.unit, known.precision.directions)

    def _node(self, point: Array, unit: Array, directions: Array | None) -> Node | None:
        """Variational Gauss-Newton: the mean and the curvature are matched in turn."""
        others, around = self.form.others, point[None]
        for _ in range(_PASSES):
            try:
                precision = Precision(
                    self.form, Products(self.target, around, others, unit), directions
                )
                offsets = self._offsets(precision)
                both = np.vstack([offsets, -offsets])
                point, gain = self._climb(
                    point, 0 * both[:1] if self._is_quadratic else both, precision
                )
            except RejectedError:
                return None
            rescaled = np.mean(np.log(precision.unit / unit) ** 2) > 0.5**2
            is_averaged = len(around) > 1 and gain < _STALE * len(others)
            if not rescaled and (self._is_quadratic or is_averaged):
                break
            unit, directions = precision.unit if rescaled else unit, precision.directions
            around = (
                point[None]
                if self._is_quadratic
                else point + both[:: 1 if self._is_lone else _PAIRS]
            )
        elbo = self.target.log_density(point + both).mean() - precision.log_determinant / 2
        return Node(point, precision, unit, float(elbo)) if np.isfinite(elbo) else None

    def _offsets(self, precision: Precision) -> Array:
        offsets = np.zeros((len(self._noise), self.target.dimension))
        offsets[:, self.form.others] = precision.color(self._noise)
        return offsets

    def _climb(self, point: Array, offsets: Array, precision: Precision) -> tuple[Array, float]:
        """The top of the mean log density over these offsets, and twice the gain."""
        others, point = self.form.others, point.copy()

        def averaged(row: Array) -> tuple[Array, Array]:
            point[others] = row[0]
            values, gradients = self.target.log_density_gradient(point + offsets)
            return values.mean(keepdims=True), gradients.mean(axis=0, keepdims=True)[:, others]

        (elbo,), (gradient,) = averaged(point[None, others])
        if not np.isfinite(elbo):
            raise RejectedError
        first = Waypoint(point[others], elbo, gradient, precision.unit)
        top = answered(climb(self.target.metered, first, _STEPS, solve=precision.solve), averaged)
        point[others] = top[-1].point
        return point, 2 * (top[-1].log_density - elbo)
