"""A curve's coefficients, from readings at as few of its knots as will do."""

from collections.abc import Callable

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import BASIS_SIZE, KNOTS
from stanvi.optimize.curvature.reading.axes import Axis

_EXACT = 1e-3
_CHECKED = 10 * _EXACT


def log_table(read: Callable[[int], Array], axis: Axis) -> Array:
    """Most log scales are exactly linear, as one more knot confirms."""
    distances = KNOTS - KNOTS[axis.base]
    table = np.outer(distances / distances[axis.first], read(axis.first))
    if np.isnan(table).any() or (np.abs(read(axis.check) - table[axis.check]) > _EXACT).any():
        table = continued(np.array([read(knot) for knot in range(len(KNOTS))]), axis.base)
    return np.pad(table, [(0, BASIS_SIZE - len(KNOTS)), (0, 0)])


def block_table(read: Callable[[int], Array], axis: Axis, rate: float) -> tuple[Array, float]:
    """With the driver's rate, which is zero unless it is a scale: I + (exp(rate·z) − 1)Π."""
    first, distances = read(axis.first), KNOTS - KNOTS[axis.base]
    table, identity = np.zeros((BASIS_SIZE, *first.shape)), np.eye(len(first))
    logs = np.log(first.diagonal())
    guess = rate or logs[np.abs(logs).argmax()] / distances[axis.first]
    projection = (first - identity) / np.expm1(guess * distances[axis.first])
    expected = identity + np.expm1(guess * distances[axis.check]) * projection
    if np.abs(read(axis.check) - expected).max() < _CHECKED * np.abs(expected).max():
        table[:-1], table[-1] = (
            identity - projection,
            projection * np.exp(-guess * KNOTS[axis.base]),
        )
        return table, guess
    factors = np.array([read(knot).ravel() for knot in range(len(KNOTS))])
    table[:-1] = continued(factors, axis.base).reshape(table[:-1].shape)
    return table, rate


def continued(table: Array, base: int) -> Array:
    """Straight on from the base's side, wherever a knot couldn't be read."""
    table[base] = np.nan_to_num(table[base])
    for knots in (range(base + 1, len(KNOTS)), range(base - 1, -1, -1)):
        slope, last = np.zeros(table.shape[1]), base
        for knot in knots:
            gap = KNOTS[knot] - KNOTS[last]
            table[knot] = np.where(np.isfinite(table[knot]), table[knot], table[last] + gap * slope)
            slope, last = (table[knot] - table[last]) / gap, knot
    return table
