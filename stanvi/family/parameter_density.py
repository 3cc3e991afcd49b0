"""The density of one parameter under a member of the family."""

from dataclasses import astuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import GaussianLayer
from stanvi.family.maps.warp import Warp
from stanvi.family.member import Member
from stanvi.support.arrays import TINY

_LAYER_DRAWS, _GAUSSIAN_DRAWS = 4000, 1000
_NODES = np.sinh(np.linspace(-6, 6, 121))


def marginal_log_density(member: Member, index: int, points: Array) -> Array:
    if not member.fixed:
        return _of_inner(member, index, points)
    outermost, inner = member.maps[0], Member(member.copula, member.maps[1:])
    if isinstance(outermost, GaussianLayer):
        if index in outermost.drivers:
            return marginal_log_density(inner, index, points)
        return _through_gaussian(inner, outermost, index, points)
    if isinstance(outermost, Warp):  # which acts on each coordinate alone
        own = outermost.drivers == index
        warp = Warp(np.arange(own.sum()), *(part[own] for part in astuple(outermost)[1:]))
        with np.errstate(invalid="ignore"):
            x = np.where(np.isinf(points[:, None]), points[:, None], warp.inverse(points[:, None]))
            return marginal_log_density(inner, index, x[:, 0]) - np.nan_to_num(warp.forward(x)[1])
    from scipy.stats import gaussian_kde

    chunks = member.chunks(_LAYER_DRAWS, np.random.default_rng(0))
    return gaussian_kde(np.hstack([theta[:, index] for theta, _ in chunks])).logpdf(points)


def _of_inner(member: Member, index: int, points: Array) -> Array:
    copula, layer = member.copula, member.conditional
    given: AnyArray = np.array([], dtype=int)
    x: Array = np.zeros((1, copula.dimension))
    regressions: list[Array] = [np.zeros((1, 1))] * 3
    if layer and index != layer.drivers[0]:
        given = layer.drivers[: np.flatnonzero(np.append(layer.drivers, index) == index)[0]]
        x = np.vstack([x for x, _ in Member(copula).chunks(_LAYER_DRAWS, np.random.default_rng(0))])
        features = layer.driver_features(x[:, layer.drivers])
        regressions = layer.regressions(features, np.array([index]))
    anchor, log_scale, shift = regressions
    before = anchor - shift + (points - anchor) * np.exp(-log_scale)
    terms = copula.conditional_log_density(index, before, given, x) - log_scale
    terms[np.isnan(terms) & ~np.isnan(before)] = -np.inf
    return np.logaddexp.reduce(terms, axis=0) - np.log(len(terms))


def _through_gaussian(inner: Member, layer: GaussianLayer, index: int, points: Array) -> Array:
    """Given the drivers, the parameter is linear in ε, and so moves along one line through each
    draw. The density on that line is normalised by quadrature."""
    others, total = layer.others, np.full(len(points), -np.inf)
    unit = np.eye(1, inner.dimension, index)
    for draws, _ in inner.chunks(_GAUSSIAN_DRAWS, np.random.default_rng(0)):
        centers = draws.copy()
        centers[:, others] = 0
        gradients = layer.pull_back(lambda theta: (0 * theta[:, 0], 0 * theta + unit), centers)[1]
        means = layer.forward(centers)[0][:, index]
        for draw, mean, gradient in zip(draws, means, gradients[:, others], strict=True):
            spread = np.linalg.norm(gradient)
            line = np.tile(draw, (len(_NODES), 1))
            line[:, others] += np.outer(
                _NODES - draw[others] @ gradient / spread, gradient / spread
            )
            log_densities = np.fmax(inner.log_density(line), -1e300)
            # The mass beneath what is interpolated, which falls exponentially from node to node.
            higher = np.maximum(log_densities[1:], log_densities[:-1])
            falls = np.abs(np.diff(log_densities)) + TINY
            widths = spread * np.diff(_NODES) * -np.expm1(-falls) / falls
            log_densities -= np.logaddexp.reduce(higher + np.log(widths))
            found = np.interp((points - mean) / spread, _NODES, log_densities, -np.inf, -np.inf)
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, found)
    return total - np.log(_GAUSSIAN_DRAWS)
