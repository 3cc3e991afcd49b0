"""Finds the points at which a log density is no more than its own rounding error.

Far out, a density is often a difference of huge terms, such as the log gamma functions of a beta
distribution with a concentration of 10¹⁵. Their rounding error can stand far above the true peak,
and every search for a higher density is drawn to it.
"""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.target import Target

# Evenly spaced multiples of a point. They are too close for any real curvature to show, and far
# enough apart for the rounding to differ.
_NUDGES = 1 + 1e-12 * np.arange(-3, 4)
_MOST_NOISE = 0.1  # in log density; more than this misstates a mass by a tenth


def is_lost_in_rounding(target: Target, points: Array) -> AnyArray:
    """Returns, for each point, whether the log density is noise at the scale of its last digits."""
    nudged = (points[:, None] * _NUDGES[:, None]).reshape(-1, target.dimension)
    log_densities = target.log_density(nudged).reshape(len(points), len(_NUDGES))
    with np.errstate(invalid="ignore"):
        bends = np.abs(np.diff(log_densities, 2))
    return np.asarray((np.isfinite(bends) & (bends > _MOST_NOISE)).any(axis=1))


def sound_length(target: Target, path: Array) -> int:
    """Returns how many of a path's points come before the first that is lost in rounding."""
    is_lost = is_lost_in_rounding(target, path)
    return int(is_lost.argmax()) if is_lost.any() else len(path)
