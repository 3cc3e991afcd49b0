"""What importance weights say of each margin of q."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.optimize.weights.psis import smooth
from stanvi.target import MeteredTarget

_FIRST_DRAWS, _MOST_DRAWS = 1000, 4000
_OVERDISPERSION = 0.6  # shared among the drivers, so that the weights stay as even for many
_WANTED_NOISE = 0.02  # of a weighted mean, in standard deviations
_WORTH_MORE = 1.2  # times the draws so far


class Weighted(NamedTuple):
    """Draws, with the weights that make them the posterior's and those that make them q's."""

    values: Array
    before_layers: Array
    of_target: Array
    of_member: Array


def weighted_draws(
    target: MeteredTarget,
    member: Member,
    columns: AnyArray,
    rng: np.random.Generator,
    most: int = _MOST_DRAWS,
) -> Weighted:
    """These columns of draws whose drivers spread further than q's, so as to see past its tails.

    The less the two sets of weights agree, the more draws there are.
    """
    copula, drivers = member.copula, np.array(member.drivers)
    factor = 1 + _OVERDISPERSION / np.sqrt(len(drivers))
    values, log_weights, wanted = np.zeros((2, 0, len(columns))), np.zeros((2, 0)), _FIRST_DRAWS
    while True:
        for start in range(values.shape[1], wanted, member.chunk_rows):
            noise = copula.noise(min(member.chunk_rows, wanted - start), rng)
            x, log_own, log_wide = copula.draw_wider(noise, drivers, factor)
            theta, log_jacobian = member.through_layers(x)
            log_densities = np.array([target.log_density(theta) + log_jacobian, log_own])
            values = np.hstack([values, [theta[:, columns], x[:, columns]]])
            log_weights = np.hstack([log_weights, np.fmax(log_densities - log_wide, -np.inf)])
            if target.expiry:
                break
        found = Weighted(*values, *(smooth(row).weights for row in log_weights))
        excess, count = found.of_target - found.of_member, values.shape[1]
        wanted = min(most, int(np.nan_to_num(count * excess @ excess) / _WANTED_NOISE**2))
        if wanted < _WORTH_MORE * count or target.expiry:
            return found


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """A row for each level. The weights sum to one."""
    order = np.argsort(values, axis=0)
    below = np.cumsum(weights[order], axis=0) - weights[order] / 2
    columns = zip(below.T, np.take_along_axis(values, order, axis=0).T, strict=True)
    return np.array([np.interp(levels, *column) for column in columns]).T


def margin_errors(
    values: Array, weights: Array, before: Array | None = None
) -> tuple[Array, Array]:
    """How far the weights move each column, as a Wasserstein distance in standard deviations, and
    how far they would if they had nothing to do with it. Those `before` are equal by default."""
    columns = np.ascontiguousarray(values.T)
    order = np.argsort(columns)
    gaps = np.diff(np.take_along_axis(columns, order, axis=1))
    before = np.full(len(weights), 1 / len(weights)) if before is None else before
    excess = weights - before
    distance = np.vecdot(np.abs(np.cumsum(excess[order], axis=1)[:, :-1]), gaps)
    levels = np.cumsum(before[order], axis=1)[:, :-1]
    noise = np.vecdot(gaps, np.sqrt(2 / np.pi * (excess @ excess) * np.abs(levels * (1 - levels))))
    spread = np.sqrt((columns - (columns @ weights)[:, None]) ** 2 @ weights)
    return distance / spread, noise / spread
