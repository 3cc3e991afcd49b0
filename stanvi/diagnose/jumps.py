"""A jump in the density, which no gradient shows, and so which the optimiser never sees.

Along a short chord, the change in the log density is the integral of the gradient. Any mismatch
shrinks as the chord is halved, unless there is a jump on it.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.target import MeteredTarget

PAIRS, _FRACTIONS = 3, np.linspace(0, 1, 10)[:, None]
_LEAST, _HALVINGS, _MOST_CHORDS = 0.05, 24, 4
# So far below the draws with high weights, a cliff or rounding error borders on no mass.
_FAR_BELOW = 1000.0


def find_jump(target: MeteredTarget, low: Array, high: Array) -> int | None:
    """A coordinate in which there is one, between draws whose weights are `low` and `high`."""
    lines = low[:, None] + _FRACTIONS * (high - low)[:, None]
    ends = _scored(target, lines.reshape(-1, target.dimension)).reshape(
        len(low), -1, 3, low.shape[1]
    )
    first, last = np.concatenate(ends[:, :-1]), np.concatenate(ends[:, 1:])
    floor = np.median(ends[:, -1, 2, 0]) - _FAR_BELOW
    for _ in range(_HALVINGS):
        mismatch = _mismatch(first, last) * (np.maximum(first, last)[:, 2, 0] > floor)
        chords = np.argsort(-mismatch)[:_MOST_CHORDS]
        if not len(chords := chords[mismatch[chords] > _LEAST]):
            return None
        first, last = first[chords], last[chords]
        middle = _scored(target, (first[:, 0] + last[:, 0]) / 2)
        first, last = np.concatenate([first, middle]), np.concatenate([middle, last])
    worst = _mismatch(first, last).argmax()
    return _responsible(target, first[worst, 0], last[worst, 0])


def _scored(target: MeteredTarget, points: Array) -> Array:
    """For each point three rows: itself, its gradient, and its log density over and over."""
    values, gradients = target.log_density_gradient(points)
    return np.stack([points, gradients, np.broadcast_to(values[:, None], points.shape)], axis=1)


def _mismatch(first: Array, last: Array) -> Array:
    """Zero at a wall, whose rejections are counted elsewhere, and where rounding could be all."""
    integral = np.vecdot(last[:, 0] - first[:, 0], first[:, 1] + last[:, 1]) / 2
    mismatch = np.abs(last[:, 2, 0] - first[:, 2, 0] - integral) - 1e-12 * np.abs(first[:, 2, 0])
    return np.nan_to_num(mismatch, posinf=0)


def _responsible(target: MeteredTarget, before: Array, after: Array) -> int:
    """By bisection of a path that changes one coordinate at a time."""
    low, high = 0, len(before)
    ends = target.log_density(np.array([before, after]))
    while high - low > 1:
        middle = (low + high) // 2
        log_density = target.log_density(np.append(after[:middle], before[middle:])[None])[0]
        has_crossed = abs(log_density - ends[1]) < abs(log_density - ends[0])
        low, high = (low, middle) if has_crossed else (middle, high)
    return low
