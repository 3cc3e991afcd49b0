"""Whether a valley divides two points, on every path between them that is tried."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.linalg.lbfgs import climb_in, evaluate
from stanvi.linalg.lockstep import together
from stanvi.optimize.settings import Start
from stanvi.target import MeteredTarget

VALLEY = 2.0  # in log density
FRACTIONS = np.linspace(0, 1, 11)[:, None]  # of a path
FAR = 4.0  # standard deviations
_BENDING_STEPS, _PROFILE_STEPS, _HALVINGS = 4, 100, 4


def dips(log_densities: Array) -> bool:
    """Whether a valley divides the two ends of a path."""
    return not log_densities.min() > min(log_densities[0], log_densities[-1]) - VALLEY


def is_divided(
    target: MeteredTarget, known: Array, spread: Array, drivers: Sequence[int], start: Start
) -> bool:
    """From a `known` point of a mode that has this `spread` and these `drivers`."""
    gaps = np.abs(start.location - known) / spread
    # Small gaps in many coordinates add up, but a rough start in a funnel always has some.
    if (gaps.max() if drivers and start.root is None else np.linalg.norm(gaps)) < FAR:
        return False
    line = known + FRACTIONS * (start.location - known)
    if not dips(target.log_density(line)):
        return False
    # A start that is no peak may lie further along the mode's own ridge, round a bend.
    if start.root is None and not dips(_bent(target, line, np.fmin(spread, start.scale))):
        return False
    # Or along a funnel. The first drivers are the likeliest to be scales.
    held = [list(drivers[:k]) for k in {1, 2, len(drivers)} if 0 < k <= len(drivers)]
    return all(dips(_profiled(target, line, spread, start.scale, own)) for own in held)


def _bent(target: MeteredTarget, line: Array, unit: Array) -> Array:
    """The log densities on a line, once each point has taken a few steps uphill across it."""
    along = (line[-1] - line[0]) / unit
    along /= np.linalg.norm(along)
    points, lengths = line.copy(), np.ones((len(line), 1))
    log_densities, gradients = target.log_density_gradient(points)
    for _ in range(_BENDING_STEPS):
        steps = gradients * unit
        trial = points + lengths * unit * (steps - np.outer(steps @ along, along))
        values, slopes = target.log_density_gradient(trial)
        better = values > log_densities
        points[better], log_densities[better], gradients[better] = (
            found[better] for found in (trial, values, slopes)
        )
        lengths[~better] /= 3
    return log_densities


def _profiled(
    target: MeteredTarget, line: Array, first_unit: Array, last_unit: Array, drivers: list[int]
) -> Array:
    """The log densities on a path where the drivers go straight and the rest are at their best.

    It follows a funnel or a ridge however it bends. A jump from one mode to another shows between
    two of its points, and stays when the gap is halved, whereas a cut corner soon goes.
    """
    free = ~np.isin(np.arange(line.shape[1]), drivers)

    def at_best(points: Array, units: Array) -> Array:
        pairs = zip(evaluate(target, points, units[0]), units, strict=True)
        climbs = [climb_in(free, target, at._replace(scale=u), _PROFILE_STEPS) for at, u in pairs]
        return np.array([summit.point for summit in together(target, climbs)])

    path = _halved(line)
    units = np.geomspace(first_unit, last_unit, len(path))
    path = at_best(path, units)
    for halvings_left in range(_HALVINGS, -1, -1):
        if target.expiry:
            break
        log_densities = target.log_density(_halved(path))
        low = np.flatnonzero(
            ~(log_densities[1::2] > min(log_densities[0], log_densities[-1]) - VALLEY)
        )
        if dips(log_densities[::2]) or not (len(low) and halvings_left):
            return log_densities
        between = at_best(_halved(path)[1::2][low], units[low])
        if not target.expiry:
            path, units = np.insert(path, low + 1, between, 0), np.insert(units, low, units[low], 0)
    return target.log_density(line)


def _halved(path: Array) -> Array:
    """With a point halfway between each two."""
    doubled = np.repeat(path, 2, axis=0)
    return (doubled[1:] + doubled[:-1]) / 2
