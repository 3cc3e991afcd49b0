"""Centres non-centred effects, each as far as the data determine it.

An effect x with a standard normal prior, which reaches the data as t·x, has the conditional
precision 1 + ρt². The map divides by the root of that. So it leaves x alone where its factor t is
small, and follows the product t·x where the data are strong.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map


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
    paired: tuple[Paired, ...]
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
