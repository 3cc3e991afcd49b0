"""L-BFGS uphill on a log density.

SciPy's gives up at the first point that a model rejects, and has one scale for all coordinates.
This one backs away from rejections and learns a diagonal scaling as it goes.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.target import MeteredTarget

_HISTORY = 6
_SMALL_GAIN = 1e-2  # in log density: a fraction of a standard deviation, whatever the scale


class Waypoint(NamedTuple):
    point: Array
    log_density: float
    gradient: Array
    scale: Array  # a rough conditional standard deviation of each coordinate


def evaluate(target: MeteredTarget, point: Array, scale: Array) -> Waypoint:
    values, gradients = target.log_density_gradient(point[None])
    return Waypoint(point, float(values[0]), gradients[0], scale)


def climb(target: MeteredTarget, here: Waypoint, max_iterations: int) -> list[Waypoint]:
    """Waypoints at geometrically spaced iterations, from the first point to the last."""
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_HISTORY)
    waypoints, next_kept, small_gains = [here], 1.0, 0
    for iteration in range(1, max_iterations + 1):
        direction = _direction(here, history)
        if not history:
            direction /= max(1.0, float(np.linalg.norm(direction / here.scale)))
        there = _line_search(target, here, direction)
        if there is None:
            break
        move, change = there.point - here.point, here.gradient - there.gradient
        curvature = float(move @ change)
        if curvature > 0:
            history.append((move, change, curvature))
            there = there._replace(scale=_updated_scale(here.scale, move, change, curvature))
        small_gains = small_gains + 1 if there.log_density - here.log_density < _SMALL_GAIN else 0
        here = there
        if small_gains == 3 or target.seconds_left <= 0:
            break
        if iteration >= next_kept:
            waypoints.append(here)
            next_kept = 1.6 * iteration
    return waypoints if waypoints[-1] is here else [*waypoints, here]


def _direction(here: Waypoint, history: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion."""
    direction, weights = here.gradient, []
    for move, change, curvature in reversed(history):
        weights.append(move.dot(direction) / curvature)
        direction = direction - weights[-1] * change
    direction = direction * here.scale**2
    for (move, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - change.dot(direction) / curvature) * move
    return direction


def _line_search(target: MeteredTarget, here: Waypoint, direction: Array) -> Waypoint | None:
    """A point that meets the weak Wolfe conditions, or failing that one that gains."""
    slope = float(here.gradient @ direction)
    if not 0 < slope < np.inf:
        return None
    length, best, overshot = 1.0, None, False
    for _ in range(25):
        trial = evaluate(target, here.point + length * direction, here.scale)
        gain = trial.log_density - here.log_density
        if gain >= 1e-4 * length * slope:
            best = trial
            if overshot or trial.gradient @ direction < 0.9 * slope:
                break
            length *= 4
        elif best is not None:
            break
        else:
            overshot = True
            length *= min(max(0.5 * length * slope / (length * slope - gain), 0.1), 0.5)
    return best


def _updated_scale(scale: Array, move: Array, change: Array, curvature: float) -> Array:
    """The diagonal update of Gilbert and Lemaréchal, as Pathfinder uses it."""
    scaled_move, scaled_change = (move / scale) ** 2, (change * scale) ** 2
    precision = scaled_change.sum() * (1 - scaled_move / scaled_move.sum()) + scaled_change
    updated = scale * np.sqrt(curvature / precision)
    return updated if np.isfinite(updated).all() and updated.all() else scale
