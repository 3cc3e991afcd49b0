"""Centres non-centred effects, each as far as the data determine it.

An effect x with a standard normal prior, which reaches the data as t·x, has the conditional
precision 1 + ρt². The map divides by the root of that. So it leaves x alone where its factor t is
small, and follows the product t·x where the data are strong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.refine.maps.scales import KNOTS, Scale
from stanvi.refine.maps.scored import Scored


class Shared(NamedTuple):
    """Broken lines in the scales that many effects share."""

    scales: AnyArray
    ends: Array  # of each scale's segments: the lower, and then the upper
    slopes: Array  # a row for each segment of each scale

    def at(self, points: Array) -> Array:
        covered = np.minimum(np.maximum(points[:, self.scales, None], self.ends[0]), self.ends[1])
        return covered.reshape(len(points), len(self.slopes)) @ self.slopes

    def pulled(self, points: Array, gradients: Array) -> Array:
        """The scales' gradients, from those of the lines' values."""
        at = points[:, self.scales, None]
        is_within = (self.ends[0] <= at) & (at < self.ends[1])
        return np.vecdot((gradients @ self.slopes.T).reshape(is_within.shape), is_within)


class Paired(NamedTuple):
    """A broken line for each effect in a scale of its own, as under a horseshoe."""

    effects: AnyArray
    scales: AnyArray
    lowest: Array  # the first knot
    spacing: Array
    logs: Array  # a row for each knot

    def at(self, points: Array) -> tuple[Array, Array]:
        """With the slopes."""
        place, count = (points[:, self.scales] - self.lowest) / self.spacing, len(self.scales)
        segment = np.fmin(np.fmax(place, 0), len(self.logs) - 2).astype(int)
        below = self.logs.take(entries := segment * count + np.arange(count))
        rise = self.logs.take(entries + count) - below
        return below + (place - segment) * rise, rise / self.spacing


@dataclass(frozen=True, eq=False)
class Centring(Map):
    """log ρt² is a sum of broken lines, one in each scale's coordinate."""

    shared: Shared
    paired: Sequence[Paired]
    intercept: Array

    def inverse(self, outer: Array) -> Array:
        return outer * np.sqrt(1 + self.data_precision(outer)[0])

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        precision, slopes = self.data_precision(inner)
        variance = 1 / (1 + precision)
        sd = np.sqrt(variance)
        outer = inner * sd
        values, gradients = density(outer)
        pulled, by_log = gradients * sd, (outer * gradients + 1) * (variance - 1) / 2
        pulled[:, self.shared.scales] += self.shared.pulled(inner, by_log)
        for pair, slope in zip(self.paired, slopes, strict=True):
            pulled[:, pair.scales] += by_log[:, pair.effects] * slope
        return values + np.log(sd).sum(axis=1), pulled

    def data_precision(self, points: Array) -> tuple[Array, list[Array]]:
        """With the slopes of its log in the paired scales."""
        logs, slopes = self.intercept + self.shared.at(points), []
        for pair in self.paired:
            own, slope = pair.at(points)
            logs[:, pair.effects] += own
            slopes.append(slope)
        return np.exp(logs), slopes


def learn_centring(seen: Scored, scales: Sequence[Scale]) -> Centring:
    middle = seen.points.mean(axis=0)
    shared = _shared([scale for scale in scales if scale.is_shared], len(middle))
    paired = [
        Paired(
            effects, own.coordinates, own.knots[0], np.diff(own.knots.T)[:, 0], own.logs[:, effects]
        )
        for own in scales
        for effects in (() if own.is_shared else own.effects)
    ]
    origin = -shared.at(middle[None])[0]
    centring = Centring(shared, paired, origin)
    # The gradient is −(1 + ρt²)x and its data's part −ρt²x, so their covariance is ρt².
    gradients = seen.gradients - seen.gradients.mean(axis=0)
    precision = np.einsum("ni,ni->i", gradients + seen.points - middle, gradients)
    ratio = np.fmax(precision / centring.data_precision(seen.points)[0].sum(axis=0), 0)
    return replace(centring, intercept=origin + np.log(ratio * is_effect(scales, len(middle))))


def is_effect(scales: Sequence[Scale], dimension: int) -> AnyArray:
    """A scale is never centred itself, or the map would have no simple inverse."""
    found = np.zeros(dimension, dtype=bool)
    for scale in scales:
        found[np.concatenate(scale.effects)] = True
    for scale in scales:
        found[scale.coordinates] = False
    return found


def _shared(scales: Sequence[Scale], dimension: int) -> Shared:
    knots = np.array([scale.knots for scale in scales]).reshape(-1, len(KNOTS))
    logs = np.array([scale.logs for scale in scales]).reshape(-1, len(KNOTS), dimension)
    slopes = np.diff(logs, axis=1) / np.diff(knots)[..., None]
    ends = np.stack([knots[:, :-1], knots[:, 1:]])
    ends[0, :, 0], ends[1, :, -1] = -np.inf, np.inf
    coordinates = np.array([scale.coordinates[0] for scale in scales], dtype=int)
    return Shared(coordinates, ends, slopes.reshape(-1, dimension))
