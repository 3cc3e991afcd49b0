"""Whether any start sits on a mode that the fit leaves out."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.optimize.settings import Start
from stanvi.optimize.target import MeteredTarget

_NEGLIGIBLE = 8.0  # in log mass; even 1 part in 1,000 moves a mean, if it lies far enough away
_FAR = 4.0  # standard deviations
_VALLEY = 2.0  # in log density
_BENDING_STEPS = 4


def count_modes(
    target: MeteredTarget, member: Member, starts: list[Start], rng: np.random.Generator
) -> int:
    """A mode counts if it has mass, and a valley divides it from the fit and from the others."""
    if len(starts) < 2:
        return 1
    draws = np.vstack([theta for theta, _ in member.chunks(min(100, 4 * member.chunk_rows), rng)])
    found, spread = [np.median(draws, axis=0)], draws.std(axis=0)
    fractions = np.linspace(0, 1, 11)[:, None]
    found.append(starts[0].location)  # however far the fit has come from there, it found a way
    for start in starts[1:]:
        # A start with independent coordinates misjudges its mass more as the dimension grows.
        slack = 0 if start.root is not None else np.sqrt(target.dimension) / 2
        if start.elbo < starts[0].elbo - _NEGLIGIBLE - slack:
            continue
        for known in found:
            if (np.abs(start.location - known) / spread).max() < _FAR:
                break
            line = known + fractions * (start.location - known)
            if not _dips(target.log_density(line)):
                break
            if _joined_by_layers(target, member, np.array([known, start.location]), fractions):
                break
            # A start that is no peak may lie further along the fit's own ridge, round a bend.
            if start.root is None and not _dips(_bent(target, line, np.fmin(spread, start.scale))):
                break
        else:
            found.append(start.location)
    return len(found) - 1


def _joined_by_layers(target: MeteredTarget, member: Member, ends: Array, fractions: Array) -> bool:
    """Whether there is no valley along the line that is straight before the layers. They follow a
    funnel or a ridge, and their Jacobian counts its width."""
    if not member.drivers:
        return False
    first, last = member.before_layers(ends)[0]
    theta, log_jacobian = member.through_layers(first + fractions * (last - first))
    return not _dips(target.log_density(theta) + log_jacobian)


def _dips(heights: Array) -> bool:
    return not heights.min() > min(heights[0], heights[-1]) - _VALLEY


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
