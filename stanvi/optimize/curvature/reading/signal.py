"""Where to read the data's curvature: it is lost in rounding where the prior's is far larger."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import KNOTS, MIDDLE
from stanvi.linalg.hessians import Expansion
from stanvi.optimize.curvature.reading.axes import Axis

_FAINT, _FAINTEST = 1e-3, 1e-8  # the data's curvature over the prior's
_STEEP = 2.5  # the slope of a log curvature; that of a plain scale is 2
_LOOKED_AT = 3, -5, -3, 5  # knots from the middle


def reopenings(axes: list[Axis], prior: Expansion) -> Array:
    """How far to move each scale that has collapsed, so that the data count again."""
    moves, reached = np.zeros(len(axes)), np.zeros(axes[0].hessians.size, dtype=bool)
    for place, axis in sorted(enumerate(axes), key=lambda pair: -pair[1].touched.sum()):
        if not axis.acts_on_data or not axis.touched.any() or reached[axis.touched].any():
            continue
        if (strongest := _signal(axis, prior, axis.base).max()) < _FAINT:
            moves[place] = axis.way_off() * np.log(strongest) / 2
            reached |= axis.touched
    return moves


def clearest_knot(axis: Axis, prior: Expansion) -> int:
    """A Gaussian process at a long range hides its fine detail, which a short range shows."""
    signal = _signal(axis, prior, axis.base)
    if not axis.acts_on_data or not (faint := signal < _FAINT).any():
        return axis.base

    def is_steep(knot: int) -> bool:
        growth = np.log(_signal(axis, prior, knot) / signal)[faint]
        return bool((growth > _STEEP * abs(axis.knots[knot] - axis.knots[MIDDLE])).any())

    def total_signal(knot: int) -> float:
        return float(np.nan_to_num(np.log(_signal(axis, prior, knot)).sum(), nan=-np.inf))

    if not any(is_steep(MIDDLE + step) for step in _LOOKED_AT):
        return axis.base
    return max(sorted(range(len(KNOTS)), key=lambda knot: abs(knot - MIDDLE)), key=total_signal)


def _signal(axis: Axis, prior: Expansion, knot: int) -> Array:
    own = axis.hessians.diagonal[axis.touched]
    return np.clip(np.abs(axis.at(knot).precision[own] / prior.precision[own] - 1), _FAINTEST, 1)
