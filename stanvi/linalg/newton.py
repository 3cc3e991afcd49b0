"""Newton's method for a peak, and for the covariance of the Gaussian that fits there.

Each Hessian is differenced in the basis that the last one whitened, so no scale and no correlation
is too extreme for it.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from stanvi._typing import Array
from stanvi.target import Target

Place = TypeVar("Place")

_ITERATIONS = 12
_LENGTHS = 1, 0.4, 0.1, 0.02, 0.002  # of a step
_SHRINK = 3  # of the differences, after the function was not finite at one
_CURVATURES = 0.02, 1e6  # the least and the most that one iteration believes, once whitened
_RESOLVED = 0.25, 100  # the curvatures that the differences were of a width to measure


class Peak(NamedTuple, Generic[Place]):
    place: Place
    root: Array  # a root of the covariance
    is_reached: bool = False


class Quadratic(NamedTuple, Generic[Place]):
    """A function about a place, along the columns of a root."""

    slopes: Array
    precision: Array  # minus the Hessian
    if_higher: Callable[[Array], Place | None]  # the place that a step leads to


def newton(
    expand: Callable[[Place, Array], Quadratic[Place] | None],
    guess: Peak[Place],
    arrived: float,
    widest: float = math.inf,
) -> Peak[Place]:
    """It ends after a step whose squared length in standard deviations is under `arrived`.

    A plateau has no curvature to go by, so no sd is over `widest`, and no step over twice that.
    """
    place, root, _ = guess
    for _ in range(_ITERATIONS):
        if (found := expand(place, root)) is None:
            root = root / _SHRINK
            continue
        curvatures, axes = np.linalg.eigh((found.precision + found.precision.T) / 2)
        whitening = axes / np.sqrt(np.abs(curvatures).clip(*_CURVATURES))
        step = whitening @ (found.slopes @ whitening)
        is_near = found.slopes @ step < arrived
        step /= max(1, np.abs(root @ step).max(initial=0) / (2 * widest))
        root, is_resolved = root @ whitening, curvatures.min(initial=1) > _RESOLVED[0]
        if widest < math.inf:
            directions, widths, _ = np.linalg.svd(root)
            root = directions * np.minimum(widths, widest)
            is_resolved |= (widths > widest).any()
        is_resolved &= curvatures.max(initial=1) < _RESOLVED[1]
        trials = (found.if_higher(length * step) for length in _LENGTHS[: 1 if is_near else None])
        higher = next((trial for trial in trials if trial is not None), None)
        place = place if higher is None else higher
        if is_resolved and (is_near or higher is None):
            return Peak(place, root, True)
    return Peak(place, root)


def by_gradients(
    target: Target, width: float, point: Array, root: Array, central: bool = False
) -> Quadratic[Array] | None:
    """From differences over `width` times each column. None where the target rejects one."""
    moves, size = width * root.T, len(point)
    around = np.vstack([np.zeros(size), moves, *([-moves] if central else [])])
    values, gradients = target.log_density_gradient(point + around)
    slopes = gradients @ root
    behind = slopes[1 + size :] if central else slopes[0]
    precision = (behind - slopes[1 : 1 + size]) / (width * (1 + central))

    def if_higher(step: Array) -> Array | None:
        trial = point + root @ step
        return trial if target.log_density(trial[None])[0] > values[0] else None

    is_finite = np.isfinite(values).all() and np.isfinite(np.vdot(precision, precision))
    return Quadratic(slopes[0], precision, if_higher) if is_finite else None
