"""The drivers' margins, matched to the posterior's by importance weights.

The ELBO leaves a driver too narrow wherever the rest fit worse, and the copula's margins have only
a few shapes. Weighted draws show the true margins, and a warp moves q's onto them.
"""

from statistics import NormalDist

import numpy as np

from stanvi._typing import Array
from stanvi.family.curvature.warp import Warp
from stanvi.family.member import Member
from stanvi.optimize.weights.reweighting import margin_errors, weighted_draws, weighted_quantiles
from stanvi.target import MeteredTarget

_ROUNDS = 3
_OTHERS_WATCHED = 100  # the last to be eliminated, which are the global ones
_SCORES, _KNOT_SCORES = np.linspace(-3, 3, 49), np.linspace(-2.8, 2.8, 9)  # normal scores
_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
_LARGE = 0.15  # an error, in standard deviations
_FLATTEST = 0.05
_SMOOTHING, _SCORE_WEIGHTS = 0.05, np.exp(-(_SCORES**2) / 8)[:, None]  # tails are measured worst


def calibrated(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    best, least = member, np.inf
    for _ in range(_ROUNDS):
        layer = member.curvature
        assert layer
        others = layer.others[-_OTHERS_WATCHED:]
        found = weighted_draws(target, member, np.append(layer.drivers, others), rng)
        watched, _, weights, own = found
        if target.expiry:
            return best
        errors, noise = margin_errors(watched, weights, own)
        if not (worst := (errors - noise).max()) < least:  # the rest fit badly where it went
            return best
        best, least, count = member, worst, len(layer.drivers)
        drivers, errors, noise = watched[:, :count], errors[:count], noise[:count]
        trust = np.fmax(1 - (noise / errors) ** 2, 0)
        if not trust.any():
            break
        plain = weighted_quantiles(drivers, own, _LEVELS)
        wanted = plain + trust * (weighted_quantiles(drivers, weights, _LEVELS) - plain)
        member = member._replace(
            curvature=layer.with_warp(_fitted(layer.warp.inverse(plain), wanted))
        )
        if (trust * errors).max() < _LARGE:  # or else its draws may not have reached far enough
            break
    return member


def _fitted(inner: Array, wanted: Array) -> Warp:
    """By least squares on the quantiles, with a slight pull towards an even slope."""
    knots = np.array([np.interp(_KNOT_SCORES, _SCORES, column) for column in inner.T])
    count, precision = len(_KNOT_SCORES), _SCORE_WEIGHTS
    slopes, first = np.empty_like(knots), np.empty(len(knots))
    for driver, own in enumerate(knots):
        units = Warp(np.tile(own, (count, 1)), np.eye(count), np.zeros(count))
        basis = units.forward(np.tile(inner[:, [driver]], count))[0]
        smoothing = _SMOOTHING * np.diff(own).mean() * np.diff(np.eye(count + 1)[1:], axis=0)
        design = np.vstack([np.column_stack([np.ones(len(basis)), basis]) * precision, smoothing])
        goal = np.append(wanted[:, driver] * precision[:, 0], np.zeros(count - 1))
        slopes[driver] = np.maximum(np.linalg.lstsq(design, goal)[0][1:], _FLATTEST)
        # No draws tell how far a tail goes, and one that is too long is ruinous once exponentiated.
        slopes[driver, [0, -1]] = np.minimum(
            slopes[driver, [0, -1]], max(1, np.median(slopes[driver]))
        )
        first[driver] = np.average(
            wanted[:, driver] - basis @ slopes[driver], weights=precision[:, 0] ** 2
        )
    return Warp(knots, slopes, first)
