"""Centres non-centred effects, each as far as the data determine it.

An effect x with a standard normal prior, which reaches the data as t·x, has the conditional
precision 1 + ρt². The map divides by the root of that. So it leaves x alone where its factor t is
small, and follows the product t·x where the data are strong.
"""

from dataclasses import dataclass, replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.refine.maps.scored import Scored

_NUDGE, _TOLERANCE = 1e-3, 0.1  # the step of a derivative, and a relative error
# Moves that switch effects off, and the share of their squared gradient that each may leave. The
# short one comes first, as a solver can crawl far from the posterior.
_SWITCHING_OFF = (2.0, 0.3), (10.0, 1e-3)
_KNOTS, _LEAST_SD = np.linspace(-3, 3, 9), 0.1  # in sds of a scale
_NEGLIGIBLE = -60.0  # a log of t²


@dataclass(frozen=True, eq=False)
class Centring(Map):
    """log ρt² is a sum of broken lines, one in each scale's coordinate."""

    scales: AnyArray
    ends: Array  # of each scale's segments: the lower, and then the upper
    slopes: Array  # a row for each segment of each scale
    intercept: Array

    @property
    def is_effect(self) -> AnyArray:
        return np.count_nonzero(self.slopes, axis=0) > 0

    def inverse(self, outer: Array) -> Array:
        return outer * np.sqrt(1 + self.data_precision(outer))

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        variance = 1 / (1 + self.data_precision(inner))
        sd = np.sqrt(variance)
        outer = inner * sd
        values, gradients = density(outer)
        pulled, at = gradients * sd, inner[:, self.scales, None]
        by_segment = (outer * gradients + 1) * (1 - variance) @ self.slopes.T
        is_within = (self.ends[0] <= at) & (at < self.ends[1])
        pulled[:, self.scales] -= np.vecdot(by_segment.reshape(is_within.shape), is_within) / 2
        return values + np.log(sd).sum(axis=1), pulled

    def data_precision(self, points: Array) -> Array:
        covered = np.minimum(np.maximum(points[:, self.scales, None], self.ends[0]), self.ends[1])
        return np.exp(self.intercept + covered.reshape(len(points), -1) @ self.slopes)


def learn_centring(
    density: Density, seen: Scored, candidates: AnyArray, is_constrained: AnyArray
) -> Centring | None:
    """None if no candidate is the scale of any effects."""
    middle, sds = seen.points.mean(axis=0), np.maximum(seen.points.std(axis=0), _LEAST_SD)
    scales, knots, slopes = [], [], []
    for scale in candidates.tolist():
        # Where the effects are zero, each one's gradient is proportional to its t.
        base = middle * (is_constrained | (np.arange(len(middle)) == scale))
        if (is_effect := _effects(density, base, seen.points[[0, -1]], scale)) is not None:
            scales.append(scale)
            knots.append(middle[scale] + sds[scale] * _KNOTS)
            gradients = _gradients_along(density, base, scale, knots[-1])
            logs = np.fmax(
                2 * np.log(np.abs(gradients / np.abs(gradients).max(axis=0))), _NEGLIGIBLE
            )
            slopes.append(np.diff(logs, axis=0) / np.diff(knots[-1])[:, None] * is_effect)
    if not scales:
        return None
    ends, joined = np.stack([np.array(knots)[:, :-1], np.array(knots)[:, 1:]]), np.vstack(slopes)
    ends[0, :, 0], ends[1, :, -1], joined[:, scales] = -np.inf, np.inf, 0
    origin = -np.clip(middle[scales, None], *ends).ravel() @ joined
    centring = Centring(np.array(scales), ends, joined, origin)
    # The gradient is −(1 + ρt²)x and its data's part −ρt²x, so their covariance is ρt².
    gradients = seen.gradients - seen.gradients.mean(axis=0)
    precision = np.einsum("ni,ni->i", gradients + seen.points - middle, gradients)
    ratio = np.fmax(precision / centring.data_precision(seen.points).sum(axis=0), 0)
    return replace(centring, intercept=origin + np.log(ratio * centring.is_effect))


def _effects(density: Density, base: Array, draws: Array, scale: int) -> AnyArray | None:
    """Which coordinates this one scales, if any."""
    at = base[scale]
    above, below = _gradients_along(density, base, scale, at + np.array([_NUDGE, -_NUDGE]))
    powers = np.nan_to_num(np.log(above / below) / (2 * _NUDGE), posinf=0, neginf=0)
    powers[scale] = powers[np.abs(powers) < _NUDGE] = 0
    if not (is_effect := powers != 0).any():
        return None
    for move, share in _SWITCHING_OFF:
        off = at - move * np.sign(powers.sum())
        left = _gradients_along(density, base, scale, np.array([off]))[0]
        if not np.sum(left[is_effect] ** 2) < share * np.sum(above[is_effect] ** 2):
            return None
    # The data see only the products, so the scale's pull must be the sum of its effects' pulls.
    draws = np.where(base == 0, draws, base)
    trials = np.stack([draws, draws * ~is_effect, draws])
    trials[2, :, scale] = off
    whole, bare, prior = density(np.concatenate(trials))[1].reshape(trials.shape)
    pulls = powers * draws * (whole - prior)
    error = (whole - bare)[:, scale] - pulls.sum(axis=1)
    return is_effect if (np.abs(error) < _TOLERANCE * np.linalg.norm(pulls, axis=1)).all() else None


def _gradients_along(density: Density, base: Array, index: int, values: Array) -> Array:
    points = np.tile(base, (len(values), 1))
    points[:, index] = values
    return density(points)[1]
