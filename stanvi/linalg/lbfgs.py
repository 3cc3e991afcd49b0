"""L-BFGS uphill on a log density.

SciPy's gives up at the first point that a model rejects, and has one scale for all coordinates.
This one backs away from rejections and learns a diagonal scaling as it goes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.linalg.lockstep import Search
from stanvi.target import MeteredTarget

Solve = Callable[[Array], Array]  # by a matrix that is near minus the Hessian

_HISTORY = 6
_SMALL_GAIN = 1e-2  # in log density: a fraction of a standard deviation, whatever the scale
_SPACING = 1.6  # of the iterations whose points are kept
_TRIALS, _SUFFICIENT, _CURVED = 25, 1e-4, 0.9  # of a line search, and Wolfe's two constants
_LENGTHENING, _SHORTENING = 4, (0.1, 0.5)


class Waypoint(NamedTuple):
    point: Array
    log_density: float
    gradient: Array
    scale: Array  # a rough conditional standard deviation of each coordinate


class _History:
    """The last few moves and changes of gradient, in the compact form of Byrd, Nocedal and
    Schnabel (1994), where the two-loop recursion becomes a few matrix products."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self._moves, self._changes = np.zeros((2, _HISTORY, size))
        self._curvatures = np.zeros(_HISTORY)
        self._inverse = np.zeros((_HISTORY, _HISTORY))  # of each move times each later change

    def add(self, move: Array, change: Array, curvature: float) -> None:
        slot, inverse = self.count % _HISTORY, self._inverse
        self._moves[slot], self._changes[slot], self._curvatures[slot] = move, change, curvature
        inverse[slot] = 0  # the oldest pair's column holds nothing but its diagonal
        inverse[:, slot] = inverse.dot(self._moves.dot(change)) / -curvature
        inverse[slot, slot] = 1 / curvature
        self.count += 1

    def direction(self, here: Waypoint, solve: Solve | None) -> Array:
        weights = self._inverse.dot(self._moves.dot(here.gradient))
        left = here.gradient - weights.dot(self._changes)
        direction = solve(left) if solve else left * here.scale * here.scale
        weights = (self._curvatures * weights - self._changes.dot(direction)).dot(self._inverse)
        return direction + weights.dot(self._moves)


def evaluate(target: MeteredTarget, points: Array, scale: Array) -> list[Waypoint]:
    values, gradients = target.log_density_gradient(points)
    rows = zip(points, values.tolist(), gradients, strict=True)
    return [Waypoint(*row, scale) for row in rows]


def climb(
    target: MeteredTarget,
    here: Waypoint,
    max_iterations: int,
    small_gain: float = _SMALL_GAIN,
    solve: Solve | None = None,
) -> Search[list[Waypoint]]:
    """Waypoints at geometrically spaced iterations, from the first point to the last.

    With `solve`, its steps are trusted: the last is taken unseen, as soon as it promises little.
    """
    history = _History(len(here.point))
    waypoints, next_kept, small_gains = [here], 1.0, 0
    for iteration in range(1, max_iterations + 1):
        direction = history.direction(here, solve)
        if solve and direction.dot(here.gradient) < small_gain:
            return [*waypoints, here._replace(point=here.point + direction)]
        if not (solve or history.count):
            direction /= max(1.0, float(np.linalg.norm(direction / here.scale)))
        there = yield from _line_search(here, direction)
        if there is None:
            break
        move, change = there.point - here.point, here.gradient - there.gradient
        curvature = float(move.dot(change))
        if curvature > 0:
            history.add(move, change, curvature)
            there = Waypoint(*there[:3], _updated_scale(here.scale, move, change, curvature))
        small_gains = small_gains + 1 if there.log_density - here.log_density < small_gain else 0
        here = there
        if small_gains == 3 or target.seconds_left <= 0:
            break
        if iteration >= next_kept:
            waypoints.append(here)
            next_kept = _SPACING * iteration
    return waypoints if waypoints[-1] is here else [*waypoints, here]


def climb_in(
    free: AnyArray,
    target: MeteredTarget,
    here: Waypoint,
    max_iterations: int,
    small_gain: float = _SMALL_GAIN,
) -> Search[Waypoint]:
    """The top of a climb in which only the `free` coordinates move."""
    search = climb(target, here._replace(gradient=here.gradient * free), max_iterations, small_gain)
    try:
        points = next(search)
        while True:
            values, gradients = yield points
            points = search.send((values, gradients * free))
    except StopIteration as end:
        return end.value[-1]


def _line_search(here: Waypoint, direction: Array) -> Search[Waypoint | None]:
    """A point that meets the weak Wolfe conditions, or failing that one that gains."""
    slope = float(here.gradient.dot(direction))
    if not 0 < slope < math.inf:
        return None
    length, best, overshot = 1.0, None, False
    for _ in range(_TRIALS):
        point = here.point + length * direction
        values, gradients = yield point[None]
        trial = Waypoint(point, values.item(), gradients[0], here.scale)
        gain = trial.log_density - here.log_density
        if gain >= _SUFFICIENT * length * slope:
            best = trial
            if overshot or trial.gradient.dot(direction) < _CURVED * slope:
                break
            length *= _LENGTHENING
        elif best is not None:
            break
        else:
            overshot = True
            vertex = 0.5 * length * slope / (length * slope - gain)
            length *= min(max(vertex, _SHORTENING[0]), _SHORTENING[1])
    return best


def _updated_scale(scale: Array, move: Array, change: Array, curvature: float) -> Array:
    """The diagonal update of Gilbert and Lemaréchal, as Pathfinder uses it."""
    move, change = move / scale, change * scale
    precision = change.dot(change) * (1 - move * move / move.dot(move)) + change * change
    factor = np.sqrt(curvature / precision)
    return scale * factor if math.isfinite(factor.dot(1 / factor)) else scale
