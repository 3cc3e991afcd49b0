"""What importance weights say of each margin of q."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.optimize.psis import smooth
from stanvi.optimize.target import MeteredTarget

_FIRST_DRAWS, _MOST_DRAWS = 1000, 4000
_WANTED_NOISE = 0.02  # of a weighted mean, in standard deviations


def weighted_draws(
    target: MeteredTarget, member: Member, columns: AnyArray, rng: np.random.Generator
) -> tuple[Array, Array]:
    """These columns of some draws, and their weights. The less equal those are, the more draws."""
    values, log_weights, wanted = np.zeros((0, len(columns))), np.zeros(0), _FIRST_DRAWS
    while True:
        for theta, log_q in member.chunks(wanted - len(values), rng):
            values = np.vstack([values, theta[:, columns]])
            log_weights = np.append(
                log_weights, np.fmax(target.log_density(theta) - log_q, -np.inf)
            )
            if target.expiry:
                break
        weights = smooth(log_weights).weights
        variance = np.nan_to_num(len(weights) * (weights @ weights) - 1)
        wanted = min(_MOST_DRAWS, int(variance / _WANTED_NOISE**2))
        if wanted < 1.2 * len(values) or target.expiry:
            return values, weights


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """A row for each level. The weights sum to one."""
    order = np.argsort(values, axis=0)
    below = np.cumsum(weights[order], axis=0) - weights[order] / 2
    columns = zip(below.T, np.take_along_axis(values, order, axis=0).T, strict=True)
    return np.array([np.interp(levels, *column) for column in columns]).T


def margin_errors(values: Array, weights: Array) -> tuple[Array, Array]:
    """How far the weights move each column, as a Wasserstein distance in standard deviations, and
    how far they would if they had nothing to do with it."""
    columns = np.ascontiguousarray(values.T)
    order = np.argsort(columns)
    gaps = np.diff(np.take_along_axis(columns, order, axis=1))
    excess = weights - 1 / len(weights)
    distance = np.vecdot(np.abs(np.cumsum(excess[order], axis=1)[:, :-1]), gaps)
    levels = np.arange(1, len(weights)) / len(weights)
    noise = gaps @ np.sqrt(2 / np.pi * (excess @ excess) * levels * (1 - levels))
    spread = np.sqrt((columns - (columns @ weights)[:, None]) ** 2 @ weights)
    return distance / spread, noise / spread
