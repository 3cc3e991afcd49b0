"""The posterior's ridges, followed outwards from where q ends.

The normals behind q are held t sds out along the axis that raises one parameter fastest, and are
moved and rescaled across it until they fit. Their ELBO then bounds the density at t from below.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import Fitted
from stanvi.diagnose.scene import Scene
from stanvi.family.copula import Noise
from stanvi.family.maps.base import pulled_back
from stanvi.family.member import Member
from stanvi.target import MeteredTarget

_FIRST, FARTHEST = 2.2, 1000.0  # values of t
_STRIDE, _MOST_STEPS = 0.5, 30  # the first is a share of the distance so far
_FEWEST, _MOST, _GRADIENTS_EACH, _MOST_VALUES = 8, 100, 500, 2**20  # margins that are followed
_WIDE_DRAWS, _WIDTH = 16, 3.5  # which rank the margins
# A ridge ends where its log mass is below the first; or below the second, if it has levelled off.
_FLOOR, _LEVEL_FLOOR, _LEVEL_SLOPE = -11.0, -20.0, -1.0
# From above this log mass, a stride that falls so far is cut, down to this share of the distance.
_HEAVY, _FALL, _LEAST = -8.0, 4.0, 0.08
_CORRECTIONS, _SMALL_GAIN, _NOISE = 8, 0.2, 1.5
_WORTH_FITTING, _HOPE = -9.0, 4  # a log mass; and what a slice may gain, in multiples of a step's
_OUTWARDS, _LEAST_FALL = np.array([0, 0.03, 0.1, 0.3, 1, 2])[:, None], 0.01
_SLIGHT = 0.05  # a squared offset that says nothing of a scale
_STIFF = 2.0  # times the curvature that a scale suits, beyond which the scale is changed


class Ridge(NamedTuple):
    """With a row for each of the places where it was measured."""

    coordinate: int
    distances: Array  # t, from zero
    log_densities: Array  # the margin's log density in t, less that at zero
    points: Array
    axis: Array  # this and the rest are among the normals
    centers: Array
    scales: Array

    def shortened(self, length: int) -> "Ridge":
        """Returns the ridge with only so many of its first places."""
        by_place = "distances", "log_densities", "points", "centers", "scales"
        return self._replace(**{name: getattr(self, name)[:length] for name in by_place})


class _Slice(NamedTuple):
    """For each ridge, independent normals across its axis, and how well they fit there."""

    centers: Array
    scales: Array
    elbo: Array
    gradient: Array
    stiffness: Array  # one, where a scale is right
    points: Array

    def rows(self, chosen: AnyArray) -> "_Slice":
        return _Slice(*(part[chosen] for part in self))


class _Limits(NamedTuple):
    """Of the steps that fit each slice."""

    floors: Array  # that its ELBO must have a hope of passing
    least_gains: Array
    reach: Array


def follow_ridges(scene: Scene, member: Member, spent: int) -> list[Ridge]:
    """Two for each margin that is chosen. The more gradients were `spent` on q, the more are."""
    target, rng, fitted = scene.target, scene.rng, Fitted(scene.target, member)
    columns = _chosen(fitted, scene.layout.sizes(), spent, rng)
    axes = _axes_of(fitted.member, columns)
    signs = 2.0 * rng.integers(0, 2, (1, fitted.size)) - 1
    first = _measured(fitted, axes, 0 * axes, np.ones_like(axes), signs)
    axes, first = np.vstack([axes, -axes]), first.rows(np.tile(np.arange(len(axes)), 2))
    alive = np.flatnonzero(np.isfinite(first.elbo))
    with target.probing(first.points[alive[:1]]):
        stops = _march(target, fitted, axes[alive], first.rows(alive), signs)
    rays = np.concatenate([own for own, _ in stops])
    every = _Slice(*map(np.concatenate, zip(*(found for _, found in stops), strict=True)))
    ridges = []
    for place, ray in enumerate(alive):
        own, column = every.rows(rays == place), int(columns[ray % len(columns)])
        path = own.centers @ axes[ray], own.elbo - own.elbo[0], own.points
        ridges.append(Ridge(column, *path, axes[ray], own.centers, own.scales))
    return ridges


def _axes_of(member: Member, columns: AnyArray) -> Array:
    """Returns, for each of these coordinates, the direction in the normals that raises it fastest.

    Beneath a layer, a coordinate's own normal is only what the others leave unexplained. A tail
    that it shares with a driver lies along neither's.
    """
    correlation, count = member.copula.correlation, len(columns)
    center = member.copula.path(
        Noise(np.zeros((count, correlation.noise_dimension)), np.zeros(count))
    )
    units = np.equal.outer(columns, np.arange(member.dimension)) * 1.0

    def gradients_for(outer: Array) -> Array:
        """Returns what these gradients in θ are beneath the maps."""
        done = 0

        def linear(points: Array) -> tuple[Array, Array]:
            nonlocal done
            done += len(points)
            return np.zeros(len(points)), outer[done - len(points) : done].copy()

        return pulled_back(member.maps, linear)(center.theta)[1]

    # The log Jacobian's gradient is in both, and so drops out.
    slopes = (gradients_for(units) - gradients_for(0 * units)) * center.slope
    axes = correlation.project(slopes)
    return np.nan_to_num(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _march(
    target: MeteredTarget, fitted: Fitted, axes: Array, first: _Slice, signs: Array
) -> list[tuple[AnyArray, _Slice]]:
    """For each step outwards, the ridges that took it and where they came to."""
    alive, here, headings = np.arange(len(axes)), first.rows(np.arange(len(axes))), axes.copy()
    stops, before, strides = [(alive, first)], np.zeros(len(axes)), np.full(len(axes), _FIRST)
    # At the centre there is nothing to gain, so what seems to be is the draws' noise.
    ones = np.ones(len(axes))
    least_gains = _SMALL_GAIN + _NOISE * _proposed(first, axes, ones, ones, ones)[-1]
    for _ in range(_MOST_STEPS):
        if target.expiry or not len(alive):
            break
        last, stride, reached = here.rows(alive), strides[alive], before[alive]
        levels, distance = first.elbo[alive], reached + stride
        floors, own = levels - np.log(distance / _FIRST), axes[alive]
        guess = last.centers + stride[:, None] * headings[alive]
        limits = _Limits(floors + _WORTH_FITTING, least_gains[alive], stride)
        there = _settled(fitted, own, guess, last.scales, signs, limits)
        # A tail that is heavier than q's, and then falls away, has been overshot or lost.
        is_heavy = last.elbo > np.maximum(levels + 1 - reached**2 / 2, floors + _HEAVY)
        is_retried = is_heavy & (there.elbo < last.elbo - _FALL) & (stride > _LEAST * reached)
        moved, there = alive[~is_retried], there.rows(~is_retried)
        stops.append((moved, there))
        headings[moved] = (there.centers - here.centers[moved]) / strides[moved, None]
        before[moved] += strides[moved]
        for old, new in zip(here, there, strict=True):
            old[moved] = new
        strides[alive] = np.where(is_retried, stride / 3, np.fmin(_STRIDE * distance, 2 * stride))
        is_level = np.vecdot(here.gradient[alive], own) > _LEVEL_SLOPE
        goes_on = here.elbo[alive] > floors + np.where(is_level, _LEVEL_FLOOR, _FLOOR)
        alive = alive[goes_on & (before[alive] < FARTHEST)]
    return stops


def remeasured(fitted: Fitted, ridge: Ridge, pairs: int, rng: np.random.Generator) -> Ridge:
    """With fresh noise. The one pair of draws that it was followed with may have been lucky.

    This noise is normal. Signs vary less, but are biased a little for each parameter that isn't
    Gaussian, and over hundreds of those the bias can pass for a tail.
    """
    axes, log_densities = np.broadcast_to(ridge.axis, ridge.centers.shape), []
    for noise in rng.standard_normal((pairs, fitted.size)):
        log_densities.append(_measured(fitted, axes, ridge.centers, ridge.scales, noise).elbo)
    usable = [own - own[0] for own in log_densities if np.isfinite(own[0])]
    return ridge._replace(log_densities=np.median(usable, axis=0)) if usable else ridge


def falls_outwards(target: MeteredTarget, member: Member, coordinate: int) -> bool:
    """Whether the log density is lower further from zero, as far along q's margin as it can be
    found: both if the other coordinates follow, and if they stay."""
    fitted, sign = Fitted(target, member), np.sign(member.copula.margins.location[coordinate])
    unit = np.eye(1, target.dimension, coordinate)
    ridge = fitted.at(sign * _OUTWARDS * fitted.member.copula.correlation.project(unit))
    alone = target.log_density(np.where(unit, ridge.theta, ridge.theta[0]))
    paths = [
        log_densities[np.isfinite(log_densities)] for log_densities in (ridge.log_density, alone)
    ]
    return all(
        len(log_densities) > 1 and log_densities[-1] < log_densities[0] - _LEAST_FALL
        for log_densities in paths
    )


def _chosen(fitted: Fitted, sizes: AnyArray, spent: int, rng: np.random.Generator) -> AnyArray:
    """By turns, hyperparameters and the margins that wide draws find pulled furthest outwards."""
    affordable = min(spent // _GRADIENTS_EACH, _MOST_VALUES // len(sizes))
    if (count := min(max(affordable, _FEWEST), _MOST)) >= len(sizes):
        return np.arange(len(sizes))
    correlation = fitted.member.copula.correlation
    wide = fitted.at(_WIDTH * rng.standard_normal((_WIDE_DRAWS, fitted.size)))
    psi = correlation.color(wide.normals)
    outward = (correlation.color(wide.force) * psi / (_WIDTH**2 + psi * psi)).max(axis=0)
    doubted, smallest = np.argsort(-outward), np.lexsort((-outward, sizes))
    by_turns = np.column_stack([smallest[:count], doubted[:count]]).ravel()
    return np.array(list(dict.fromkeys(by_turns))[:count])


def _settled(
    fitted: Fitted, axes: Array, centers: Array, scales: Array, signs: Array, limits: _Limits
) -> _Slice:
    """By the steps of Barzilai and Borwein."""
    best = _measured(fitted, axes, centers, scales.copy(), signs)
    lengths: Array = np.ones(len(axes))
    boldness = np.ones(len(axes))
    for _ in range(_CORRECTIONS):
        steps, scales, lengths, gains = _proposed(best, axes, lengths, boldness, limits.reach)
        is_worthwhile = (gains > limits.least_gains) & (best.elbo + _HOPE * gains > limits.floors)
        if not len(rows := np.flatnonzero(is_worthwhile)):
            break
        steps = steps[rows]
        trial = _measured(fitted, axes[rows], best.centers[rows] + steps, scales[rows], signs)
        bends = np.vecdot(steps, best.gradient[rows] - trial.gradient)
        secant = ((steps / trial.scales) ** 2).sum(axis=1) / np.where(bends > 0, bends, np.nan)
        is_better = trial.elbo > best.elbo[rows]
        lengths[rows] = np.fmin(secant, lengths[rows] * np.where(is_better, 4, 0.25))
        boldness[rows] *= np.where(is_better, 1, 0.25)
        for old, new in zip(best, trial, strict=True):
            old[rows[is_better]] = new[is_better]
    return best


def _proposed(
    at: _Slice, axes: Array, lengths: Array, boldness: Array, reach: Array
) -> tuple[Array, Array, Array, Array]:
    """Steps across the axes, new scales, the steps' lengths, and what they are expected to gain."""
    is_off = (at.stiffness > _STIFF) | (at.stiffness < 1 / _STIFF)
    factors = np.where(is_off, np.maximum(at.stiffness, _STIFF**-2), 1) ** boldness[:, None]
    scales = at.scales / np.sqrt(factors)
    tilted = scales * axes / np.linalg.norm(scales * axes, axis=1, keepdims=True)
    steps = _across(scales * at.gradient, tilted)
    lengths = np.fmin(lengths, reach / np.abs(steps).max(axis=1))
    steps *= lengths[:, None] * scales
    gains = (np.vecdot(steps, at.gradient) + (factors - 1 - np.log(factors)).sum(axis=1)) / 2
    return steps, scales, lengths, gains


def _measured(fitted: Fitted, axes: Array, centers: Array, scales: Array, noise: Array) -> _Slice:
    """From a mirrored pair of draws, whose `noise` is brought to a fixed length."""
    tilted = scales * axes
    lengths, count = np.linalg.norm(tilted, axis=1), len(centers)
    noise = _across(np.broadcast_to(noise, axes.shape), tilted := tilted / lengths[:, None])
    noise *= np.sqrt((axes.shape[1] - 1) / (np.vecdot(noise, noise) + _SLIGHT**4))[:, None]
    at = fitted.at(np.vstack([centers + scales * noise, centers - scales * noise]))
    logs, pulls = at.log_weight - np.vecdot(at.normals, at.normals) / 2, at.force - at.normals
    entropy = np.log(scales).sum(axis=1) - np.log(lengths)
    response = _across(scales * (pulls[count:] - pulls[:count]) / 2, tilted)
    return _Slice(
        centers,
        scales,
        np.fmax((logs[:count] + logs[count:]) / 2 + entropy, -np.inf),
        (pulls[:count] + pulls[count:]) / 2,
        (response * noise + _SLIGHT) / (noise * noise + _SLIGHT),
        (at.theta[:count] + at.theta[count:]) / 2,
    )


def _across(vectors: Array, axes: Array) -> Array:
    return vectors - np.vecdot(vectors, axes)[:, None] * axes
