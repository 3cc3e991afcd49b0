"""The drivers' margins, matched to the posterior's by importance weights.

The ELBO leaves a driver too narrow wherever the rest fit worse, and the copula's margins have only
a few shapes. Weighted draws show the true margins, and a warp moves q's onto them.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import forward
from stanvi.family.maps.warp import Warp
from stanvi.family.member import Member
from stanvi.support.weights.margins import margin_errors, weighted_quantiles
from stanvi.support.weights.psis import smooth
from stanvi.target import MeteredTarget

_ROUNDS, _FIRST_DRAWS, _MOST_DRAWS = 3, 1000, 4000
_OVERDISPERSION = 0.6  # shared among the drivers, so that the weights stay as even for many
_WANTED_NOISE, _LARGE = 0.02, 0.15  # a weighted mean's noise, and an error, in sds
_MOST_MOVE = (
    1.0  # of a quantile in one round, in sds: a single draw can carry one in a tail far off
)
_OTHERS_WATCHED = 100  # the last to be eliminated, which are the global ones
_SCORES, _KNOT_SCORES = np.linspace(-3, 3, 49), np.linspace(-2.8, 2.8, 9)  # normal scores
_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
_SMOOTHING, _FLATTEST = 0.05, 0.05  # of a warp's slopes


def calibrated(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    """With a warp just beneath its Gaussian layer, in place of any that it had."""
    layer, best, least = member.gaussian_layer, member, np.inf
    assert layer
    count, watched = len(layer.drivers), np.append(layer.drivers, layer.others[-_OTHERS_WATCHED:])
    for _ in range(_ROUNDS):
        inner, theta, own, weights = _weighted_draws(target, member, layer.drivers, watched, rng)
        errors, noise = margin_errors(theta, weights, own)
        if target.expiry or not (worst := (errors - noise).max()) < least:
            return best  # or else the rest fit badly where the last warp led
        best, least, trust = member, worst, np.fmax(1 - (noise / errors)[:count] ** 2, 0)
        if not trust.any():
            break
        now, wanted = (weighted_quantiles(theta[:, :count], w, _LEVELS) for w in (own, weights))
        before = weighted_quantiles(inner, own, _LEVELS)
        reach = _MOST_MOVE * np.ptp(now, axis=0) / np.ptp(_SCORES)
        warp = _fitted(layer.drivers, before, now + trust * (wanted - now).clip(-reach, reach))
        member = member.inner.beneath(layer, warp)
        if (trust * errors[:count]).max() < _LARGE:  # or else its draws may not reach far enough
            break
    return member


def _weighted_draws(
    target: MeteredTarget,
    member: Member,
    drivers: AnyArray,
    watched: AnyArray,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, Array]:
    """The drivers before the fixed maps, θ's watched columns, and the weights that make them q's
    and the posterior's. The less those two agree, the more draws there are."""
    copula, scale = member.copula, member.copula.margins.scale.copy()
    scale[drivers] *= 1 + _OVERDISPERSION / np.sqrt(len(drivers))  # so as to see past q's tails
    wider = replace(copula, margins=replace(copula.margins, scale=scale))
    parts, count, wanted = [], 0, _FIRST_DRAWS
    while True:
        x, log_wider = wider.draw(wider.noise(min(member.chunk_rows, wanted - count), rng))
        inner, log_inner = forward(member.inner.maps, x)
        theta, log_outer = forward(member.fixed, inner)
        logs = [copula.log_density(x), target.log_density(theta) + log_inner + log_outer]
        parts.append((inner[:, drivers], theta[:, watched], *np.fmax(logs - log_wider, -np.inf)))
        if (count := count + len(inner)) >= wanted or target.expiry:
            inner, theta, *logs = map(np.concatenate, zip(*parts, strict=True))
            own, weights = (smooth(row).weights for row in logs)
            variance = np.nan_to_num(count * np.sum((weights - own) ** 2))
            wanted = min(_MOST_DRAWS, int(variance / _WANTED_NOISE**2))
            if wanted < count + _FIRST_DRAWS / 4 or target.expiry:
                return inner, theta, own, weights


def _fitted(drivers: AnyArray, inner: Array, wanted: Array) -> Warp:
    """By least squares on the quantiles, with a slight pull towards an even slope."""
    knots = np.array([np.interp(_KNOT_SCORES, _SCORES, column) for column in inner.T])
    count, precision = len(_KNOT_SCORES), np.exp(-(_SCORES**2) / 8)  # tails are measured worst
    slopes, first = np.empty_like(knots), np.empty(len(knots))
    for driver, own in enumerate(knots):
        units = Warp(np.arange(count), np.tile(own, (count, 1)), np.eye(count), np.zeros(count))
        basis = units.forward(np.tile(inner[:, [driver]], count))[0]
        smoothing = _SMOOTHING * np.diff(own).mean() * np.diff(np.eye(count + 1)[1:], axis=0)
        design = np.column_stack([np.ones(len(basis)), basis]) * precision[:, None]
        goal = np.append(wanted[:, driver] * precision, np.zeros(count - 1))
        found = np.linalg.lstsq(np.vstack([design, smoothing]), goal)[0][1:].clip(_FLATTEST)
        # No draws tell how far a tail goes, and one that is too long is ruinous once exponentiated.
        found[[0, -1]] = found[[0, -1]].clip(max=max(1, np.median(found)))
        slopes[driver] = found
        first[driver] = np.median(wanted[:, driver] - basis @ found)
    return Warp(drivers, knots, slopes, first)
