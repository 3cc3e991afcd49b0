"""Fine scans through a peak, for a density with too many for random starts, as a period has."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.settings import Start
from stanvi.target import MeteredTarget

_MOST_AXES, _MOST_CRESTS = 4, 6
_POINTS = 64, 256, 1024, 4096, 16384  # along an axis
_APART, _POINTS_A_CREST = 4.0, 16  # in standard deviations; and what resolves a crest


def crests(target: MeteredTarget, peaks: Sequence[Start]) -> Array:
    """The highest new ones on the first peak's axes, along which the others lie furthest off."""
    best, places = peaks[0], np.array([peak.location for peak in peaks])
    low, high = places.min(axis=0), places.max(axis=0)
    spans, found = high - low, list[tuple[float, Array]]()
    for axis in np.argsort(-spans / best.scale)[:_MOST_AXES]:
        if spans[axis] < _APART * best.scale[axis]:
            break
        for count in _POINTS:
            line = np.tile(best.location, (count, 1))
            line[:, axis] = np.linspace(low[axis] - spans[axis], high[axis] + spans[axis], count)
            log_densities = target.log_density(line)
            tops = 1 + np.flatnonzero(
                log_densities[1:-1] > np.maximum(log_densities[:-2], log_densities[2:])
            )
            if _POINTS_A_CREST * len(tops) < count or target.expiry:
                break
        found += zip(log_densities[tops], line[tops], strict=True)
    found.sort(key=lambda crest: -crest[0])
    new = [p for _, p in found if (np.abs(p - best.location) / best.scale).max() > _APART]
    return np.array(new[:_MOST_CRESTS])
