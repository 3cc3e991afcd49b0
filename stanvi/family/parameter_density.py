"""The density of one parameter under a member of the family."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.driven import GaussianLayer
from stanvi.family.member import Member

_LAYER_DRAWS, _CURVATURE_DRAWS = 4000, 1000
_NODES = np.sinh(np.linspace(-6, 6, 121))


def marginal_log_density(member: Member, index: int, points: Array) -> Array:
    curvature = member.curvature
    if curvature is None:
        return _before_curvature(member, index, points)
    if index not in curvature.drivers:
        return _through_curvature(member.inner, curvature, index, points)
    warp = curvature.warp.select(curvature.drivers == index)
    with np.errstate(invalid="ignore"):
        inner = np.where(np.isinf(points[:, None]), points[:, None], warp.inverse(points[:, None]))
        log_slopes = np.nan_to_num(np.log(warp.forward(inner)[1][:, 0]))
    return _before_curvature(member.inner, index, inner[:, 0]) - log_slopes


def _before_curvature(member: Member, index: int, points: Array) -> Array:
    copula, layer = member.copula, member.layer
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


def _through_curvature(inner: Member, curvature: GaussianLayer, index: int, points: Array) -> Array:
    """Given the drivers, the parameter is linear in ε, and so moves along one line through each
    draw. The density on that line is normalised by quadrature."""
    others, total = curvature.others, np.full(len(points), -np.inf)
    for draws, _ in inner.chunks(_CURVATURE_DRAWS, np.random.default_rng(0)):
        means, gradients = curvature.linear_form(draws, index)
        for draw, mean, gradient in zip(draws, means, gradients, strict=True):
            spread = np.linalg.norm(gradient)
            line = np.tile(draw, (len(_NODES), 1))
            line[:, others] += np.outer(
                _NODES - draw[others] @ gradient / spread, gradient / spread
            )
            log_densities = np.fmax(inner.log_density(line), -1e300)
            log_densities -= np.logaddexp.reduce(
                log_densities + np.log(spread * np.gradient(_NODES))
            )
            found = np.interp((points - mean) / spread, _NODES, log_densities, -np.inf, -np.inf)
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, found)
    return total - np.log(_CURVATURE_DRAWS)
