"""The layer's Gaussians, measured where the posterior has its mass."""

import numpy as np
from scipy.linalg import lapack

from stanvi._typing import Array
from stanvi.family.curvature.curves import BASIS_SIZE, KNOTS, MIDDLE, Curves
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.curvature.warp import Warp
from stanvi.optimize.curvature.assembly import assemble
from stanvi.optimize.curvature.gauge import Gauge
from stanvi.optimize.curvature.skeleton import Skeleton
from stanvi.optimize.curvature.tables import continued

_NEWTON_STEPS, _SMALL_GAIN = 12, 0.1  # in log density
_LENGTHS = np.array([0, 1, 0.5, 0.25, 0.1, 0.02])[:, None]
_PAIRS, _HESSIAN_GRADIENTS = 32, 220
_EXACT = 0.02  # a standard deviation of the log weights
_READ_KNOTS = 1, 3, 4, 5, 7, 8, 9, 11


class Filling:
    """`layer` is the best so far, and `mode` its θ at the drivers' present centre."""

    def __init__(
        self, skeleton: Skeleton, start: Array, unit: Array, rng: np.random.Generator
    ) -> None:
        self._skeleton, self._gauge, self._rng = skeleton, Gauge(skeleton), rng
        self._target, self._curves = skeleton.hessians.target, skeleton.curves
        self._changes: list[Array | None] = [None, None]
        self._hessians = 2 * max(1, min(4, _HESSIAN_GRADIENTS // skeleton.hessians.cost))
        self._noise = rng.standard_normal((_PAIRS, 1, skeleton.hessians.size))
        self._noise = np.hstack([self._noise, -self._noise]).reshape(2 * _PAIRS, -1)
        self.mode = start
        self._prior = self._gauge.prior(self._gauge.at_base(start[None])[0])
        self._set(self._measured(start[None], 1))
        self.is_gaussian = bool(np.std(self._weighed(6)[1]) < _EXACT)
        if not self.is_gaussian:
            draws, others = np.tile(start, (len(self._noise), 1)), skeleton.hessians.others
            draws[:, others] += unit[others] * self._noise
            self._set(self._measured(draws, self._hessians))
        self.center_on(start[skeleton.drivers])

    def center_on(self, drivers: Array) -> None:
        """Natural-gradient steps for the others, with the drivers at these values."""
        self.mode = self._mean(drivers[None])[0]
        if self.is_gaussian and not self._skeleton.changers:
            return
        draws, log_weights = self._weighed()
        if self._skeleton.changers:
            self._changes = [None, None]
            self._prior = self._gauge.prior(self._gauge.at_base(self.mode[None])[0])
            self._set(self._measured(draws, self._hessians))
            draws, log_weights = self._weighed()
        for step in range(0 if self.is_gaussian else _NEWTON_STEPS):
            draws = np.roll(draws, step * self._hessians, axis=0)
            before, after, elbo = (
                self._values,
                self._measured(draws, self._hessians),
                _elbo(log_weights),
            )
            for share in (0.5, 0.2, 0) if step else (1, 0.5, 0.2, 0):
                self._set(
                    [old + share * (new - old) for old, new in zip(before, after, strict=True)]
                    if share
                    else before
                )
                draws, log_weights = self._weighed()
                if _elbo(log_weights) > elbo:
                    break
            self.mode = self._mean(drivers[None])[0]
            if not _elbo(log_weights) > elbo + _SMALL_GAIN or self._target.expiry:
                break
        self.mode = self._mean(drivers[None])[0]

    def tabulate(self, spread: Array) -> None:
        """How each driver that is no stretch changes its term, along the conditional mode."""
        skeleton, gauge = self._skeleton, self._gauge
        if not skeleton.changers:
            return
        mixers = skeleton.rough
        free, self._curves = (
            sorted(set(skeleton.changers) - set(mixers)),
            Curves(*map(np.copy, skeleton.curves)),
        )
        self._curves.center[free], self._curves.width[free] = (
            self.mode[skeleton.drivers[free]],
            spread[free],
        )
        center = gauge.at_base(self.mode[None])
        whole = gauge.whole(center)
        parts = self._prior, whole - self._prior
        places = [
            (side, row, place)
            for side, s in enumerate(skeleton.stretches)
            for row, place in enumerate(s.changers)
        ]
        points = np.tile(self.mode, (len(places), len(KNOTS), 1))
        readings = [
            np.full((len(s.changers), len(KNOTS), len(whole)), np.nan) for s in skeleton.stretches
        ]
        for line, (_, _, place) in zip(points, places, strict=True):
            line[:, skeleton.drivers[place]] = (
                self._curves.center[place] + self._curves.width[place] * KNOTS
            )
        stale = np.ones(points.shape[:2], dtype=bool)
        stale[:, [0, -1]] = False
        for _ in range(1 if self.is_gaussian else 4):
            for line, knot in zip(*np.nonzero(stale), strict=True):
                side, row, _ = places[line]
                point = gauge.at_base(points[line, [knot]])
                own = gauge.whole(point) - parts[1 - side]
                readings[side][row, knot] = gauge.within(side, own, point[0]) - gauge.within(
                    side, parts[side], center[0]
                )
            for side, tables in enumerate(readings):
                self._changes[side] = changes = np.zeros((len(tables), BASIS_SIZE, len(whole)))
                for change, table in zip(changes, tables, strict=True):
                    change[:-1] = continued(table.copy(), MIDDLE)
            self._set(self._values)
            stale &= np.array([side == 1 and place in mixers for side, _, place in places])[:, None]
            if not stale.any() or self._target.expiry:
                break
            here = points[stale]
            trials = here + _LENGTHS[:4, None] * (self._mean(here[:, skeleton.drivers]) - here)
            heights = self._target.log_density(trials.reshape(-1, here.shape[1])).reshape(4, -1)
            points[stale] = trials[heights.argmax(axis=0), np.arange(len(here))]
            stale[stale] = heights.max(axis=0) > heights[0] + _SMALL_GAIN

    def _measured(self, draws: Array, hessians: int) -> list[Array]:
        gauge, points = self._gauge, self._gauge.at_base(draws)
        data = gauge.within(1, gauge.whole(points, hessians) - self._prior, points[0])
        return [gauge.within(0, self._prior, points[0]), self._concave(data)]

    def _concave(self, values: Array) -> Array:
        """A direction of negative curvature would outgrow the prior when its scale is large."""
        hessians = self._skeleton.hessians
        if len(hessians.rows) < hessians.size**2 or not np.isfinite(values).all():
            return values
        precision, information = np.split(values, [len(hessians.rows)])
        unit = 1 / np.sqrt(
            np.abs(precision[hessians.diagonal]) + np.abs(self._prior[hessians.diagonal])
        )
        matrix = hessians.matrix(precision).toarray() * unit * unit[:, None]
        if not np.isfinite(matrix).all() or not lapack.dpotrf(matrix + 1e-5 * np.eye(len(unit)))[1]:
            return values
        curvatures, axes = np.linalg.eigh(matrix)
        added = ((axes * np.maximum(-curvatures, 0)) @ axes.T / unit / unit[:, None])[
            hessians.rows, hessians.columns
        ]
        y = self._gauge.at_base(self.mode[None])[0, hessians.others]
        return np.append(precision + added, information + hessians.matrix(added) @ y)

    def _set(self, values: list[Array]) -> None:
        skeleton, self._values = self._skeleton, values
        parts = zip(skeleton.stretches, values, self._changes, strict=True)
        terms = tuple(assemble(skeleton, *part) for part in parts)
        order, ends = skeleton.ordering
        self.layer = CurvatureLayer(
            skeleton.drivers,
            skeleton.hessians.others[order],
            ends,
            self._curves,
            terms,
            Warp.identity(len(skeleton.drivers)),
        )

    def _mean(self, drivers: Array) -> Array:
        inner = np.zeros((len(drivers), len(self.mode)))
        inner[:, self.layer.drivers] = drivers
        return self.layer.forward(inner)[0]

    def _weighed(self, count: int = 2 * _PAIRS) -> tuple[Array, Array]:
        """Draws at the drivers' centre, and their log weights up to a constant."""
        noise = self._noise[:count]
        inner = np.tile(self.mode, (len(noise), 1))
        inner[:, self.layer.others] = noise
        theta, log_jacobian = self.layer.forward(inner)
        return theta, self._target.log_density(theta) + log_jacobian + np.vecdot(noise, noise) / 2


def _elbo(log_weights: Array) -> float:
    accepted = np.isfinite(log_weights)
    return (
        float(log_weights[accepted].mean() + np.log(accepted.mean())) if accepted.any() else -np.inf
    )
