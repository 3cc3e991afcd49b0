"""The drivers' margins, matched to the posterior's by importance weights.

The ELBO leaves a driver too narrow wherever the rest fit worse, and the copula's margins have only
a few shapes. Weighted draws show the true margins, and a warp moves q's onto them.
"""


import numpy as np
from scipy.special import ndtr

from stanvi._typing import Array
from stanvi.family.curvature.warp import Warp
from stanvi.family.member import Member
from stanvi.optimize.psis import smooth
from stanvi.optimize.reweighting import margin_errors, weighted_quantiles
from stanvi.optimize.target import MeteredTarget

_FIRST_DRAWS, _MOST_DRAWS, _ROUNDS = 1000, 4000, 3
_WANTED_SIZE = 1000  # effective draws
_SCORES, _KNOT_SCORES = np.linspace(-3, 3, 49), np.linspace(-2.8, 2.8, 9)  # normal scores
_SLIGHT, _LARGE = 0.03, 0.15  # errors, in standard deviations
_FLATTEST = 0.05


def calibrated(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    best, least = member, np.inf
    for _ in range(_ROUNDS):
        layer = member.curvature
        assert layer
        watched, weights = _weighted_draws(target, member, rng)
        if target.expiry:
            return best
        errors, noise = margin_errors(watched, weights)
        if not errors.max() < least:  # it took the drivers to where the rest fit badly
            return best
        best, least, count = member, errors.max(), len(layer.drivers)
        drivers, errors, noise = watched[:, :count], errors[:count], noise[:count]
        trust = np.clip(1 - (noise / errors) ** 2, 0, 1) * (errors > _SLIGHT)
        if not trust.any():
            break
        plain = weighted_quantiles(drivers, np.full(len(weights), 1 / len(weights)), ndtr(_SCORES))
        wanted = plain + trust * (weighted_quantiles(drivers, weights, ndtr(_SCORES)) - plain)
        member = member._replace(
            curvature=layer.with_warp(_fitted(layer.warp.inverse(plain), wanted))
        )
        if (trust * errors).max() < _LARGE:  # or else its draws may not have reached far enough
            break
    return member


def _weighted_draws(
    target: MeteredTarget, member: Member, rng: np.random.Generator
) -> tuple[Array, Array]:
    assert member.curvature
    drivers, log_weights, wanted = [], [], _FIRST_DRAWS
    while (more := wanted - sum(map(len, drivers))) > 0 and not target.expiry:
        for theta, log_q in member.chunks(more, rng):
            drivers.append(
                theta[:, np.append(member.curvature.drivers, member.curvature.others[-100:])]
            )
            log_weights.append(target.log_density(theta) - log_q)
            if target.expiry:
                break
        known = np.concatenate(log_weights)
        weights = smooth(np.where(np.isnan(known), -np.inf, known)).weights
        noise = len(weights) * (weights @ weights) - 1
        wanted = int(min(_MOST_DRAWS, np.nan_to_num(4 * _WANTED_SIZE * noise)))
    return (np.vstack(drivers), weights) if drivers else (np.zeros((0, 0)), np.zeros(0))


def _fitted(inner: Array, wanted: Array) -> Warp:
    """By least squares on the quantiles, with a slight pull towards an even slope."""
    knots = np.array([np.interp(_KNOT_SCORES, _SCORES, column) for column in inner.T])
    count, precision = len(_KNOT_SCORES), np.exp(-(_SCORES**2) / 8)[:, None]
    slopes, first = np.empty_like(knots), np.empty(len(knots))
    for driver, own in enumerate(knots):
        units = Warp(np.tile(own, (count, 1)), np.eye(count), np.zeros(count))
        basis = units.forward(np.tile(inner[:, [driver]], count))[0]
        smoothing = 0.05 * np.diff(own).mean() * np.diff(np.eye(count + 1)[1:], axis=0)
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
