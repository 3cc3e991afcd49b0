"""What importance weights say of each margin."""

import numpy as np

from stanvi._typing import Array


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
