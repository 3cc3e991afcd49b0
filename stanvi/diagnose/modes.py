"""Whether the fit leaves out a mode: one that a start sits on, or one of its drivers."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.rivals import VALLEY, dips, has_rival
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.member import Member
from stanvi.optimize.settings import Start
from stanvi.optimize.start.climb import Waypoint, climb, evaluate
from stanvi.optimize.start.lockstep import Search, together
from stanvi.optimize.target import MeteredTarget

_NEGLIGIBLE = 8.0  # in log mass; even 1 part in 1,000 moves a mean, if it lies far enough away
_FAR = 4.0  # standard deviations
_BENDING_STEPS, _PROFILE_STEPS, _HALVINGS = 4, 100, 4


def count_modes(
    target: MeteredTarget, member: Member, starts: list[Start], rng: np.random.Generator
) -> int:
    """A mode counts if it has mass, and a valley divides it from the fit and from the others."""
    if len(starts) < 2 and not member.curvature:
        return 1
    draws = np.vstack([theta for theta, _ in member.chunks(min(100, 4 * member.chunk_rows), rng)])
    return count_modes_around(target, draws, member, member.drivers, starts, rng)


def count_modes_around(
    target: MeteredTarget,
    draws: Array,
    member: Member,
    drivers: list[int],
    starts: Sequence[Start],
    rng: np.random.Generator,
) -> int:
    """The `draws` are from the fit's mode, be they its own or those of chains."""
    modes = _among_starts(target, drivers, starts, draws) if len(starts) > 1 else 1
    if modes == 1 and isinstance(member.curvature, CurvatureLayer) and not target.expiry:
        modes += has_rival(target, member.curvature, draws, rng)
    return modes


def _among_starts(
    target: MeteredTarget, drivers: list[int], starts: Sequence[Start], draws: Array
) -> int:
    found, spread = [np.median(draws, axis=0)], draws.std(axis=0)
    fractions = np.linspace(0, 1, 11)[:, None]
    held = [drivers[:k] for k in {1, 2, len(drivers)} if 0 < k <= len(drivers)]
    found.append(starts[0].location)  # however far the fit has come from there, it found a way
    for start in starts[1:]:
        # A start with independent coordinates misjudges its mass more as the dimension grows.
        slack = 0 if start.root is not None else np.sqrt(target.dimension) / 2
        if start.elbo < starts[0].elbo - _NEGLIGIBLE - slack:
            continue
        for place, known in enumerate(found):
            if (np.abs(start.location - known) / spread).max() < _FAR:
                break
            line = known + fractions * (start.location - known)
            if not dips(target.log_density(line)):
                break
            # A start that is no peak may lie further along the fit's own ridge, round a bend.
            if start.root is None and not dips(_bent(target, line, np.fmin(spread, start.scale))):
                break
            # Or along a funnel of the fit's. Its first drivers are the likeliest to be scales.
            paths = (_profiled(target, line, spread, start.scale, own) for own in held)
            if place < 2 and not all(map(dips, paths)):
                break
        else:
            found.append(start.location)
    return len(found) - 1


def _bent(target: MeteredTarget, line: Array, unit: Array) -> Array:
    """The log densities on a line, once each point has taken a few steps uphill across it."""
    along = (line[-1] - line[0]) / unit
    along /= np.linalg.norm(along)
    points, lengths = line.copy(), np.ones((len(line), 1))
    heights, gradients = target.log_density_gradient(points)
    for _ in range(_BENDING_STEPS):
        steps = gradients * unit
        trial = points + lengths * unit * (steps - np.outer(steps @ along, along))
        values, slopes = target.log_density_gradient(trial)
        better = values > heights
        points[better], heights[better], gradients[better] = (
            found[better] for found in (trial, values, slopes)
        )
        lengths[~better] /= 3
    return heights


def _profiled(
    target: MeteredTarget, line: Array, first_unit: Array, last_unit: Array, drivers: list[int]
) -> Array:
    """The log densities on a path where the drivers go straight and the rest are at their best.

    It follows a funnel or a ridge however it bends. A jump from one mode to another shows between
    two of its points, and stays when the gap is halved, whereas a cut corner soon goes.
    """
    free = ~np.isin(np.arange(line.shape[1]), drivers)

    def with_drivers_held(first: Waypoint) -> Search[Array]:
        search = climb(target, first._replace(gradient=first.gradient * free), _PROFILE_STEPS)
        try:
            points = next(search)
            while True:
                values, gradients = yield points
                points = search.send((values, gradients * free))
        except StopIteration as end:
            return end.value[-1].point

    def at_best(points: Array, units: Array) -> Array:
        pairs = zip(evaluate(target, points, units[0]), units, strict=True)
        return np.array(
            together(target, [with_drivers_held(at._replace(scale=u)) for at, u in pairs])
        )

    path = _halved(line)
    units = np.geomspace(first_unit, last_unit, len(path))
    path = at_best(path, units)
    for halvings_left in range(_HALVINGS, -1, -1):
        if target.expiry:
            break
        heights = target.log_density(_halved(path))
        low = np.flatnonzero(~(heights[1::2] > min(heights[0], heights[-1]) - VALLEY))
        if dips(heights[::2]) or not (len(low) and halvings_left):
            return heights
        between = at_best(_halved(path)[1::2][low], units[low])
        if not target.expiry:
            path, units = np.insert(path, low + 1, between, 0), np.insert(units, low, units[low], 0)
    return target.log_density(line)


def _halved(path: Array) -> Array:
    """With a point halfway between each two."""
    doubled = np.repeat(path, 2, axis=0)
    return (doubled[1:] + doubled[:-1]) / 2
