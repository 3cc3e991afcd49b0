"""The prior's part of the curvature, found by switching the drivers off."""

import numpy as np

from stanvi._typing import Array
from stanvi.linalg.hessians import Expansion, Hessians
from stanvi.optimize.curvature.reading.axes import FAR, Axis

_GONE = 0.1  # the most that is left of a gradient that a driver has switched off
_ZERO_GRADIENT, _ZERO_ENTRY, _LEAST_SIZE = 1e-9, 1e-7, 1e-2  # in conditional sds


class Split:
    """The prior is what its own drivers switch off, and what the data's drivers leave."""

    def __init__(self, hessians: Hessians, axes: list[Axis]) -> None:
        self._hessians, self._drivers = hessians, [axis.index for axis in axes]
        self._ways = np.array([axis.way_off() for axis in axes])
        self._on_data = np.array([axis.acts_on_data for axis in axes])
        origin, before = axes[0].origin, axes[0].at_origin.gradient
        without_data = self._without(origin, self._on_data)
        # The coordinates whose data can be switched off. A mixture's weight only changes them.
        self.scaled = np.zeros(hessians.size, dtype=bool)
        gone = (
            np.abs(without_data.gradient) <= _GONE * np.abs(before) + _ZERO_GRADIENT / hessians.unit
        )
        for axis in axes:
            if axis.acts_on_data and 2 * gone[axis.touched].sum() >= axis.touched.sum():
                self.scaled |= axis.touched
        self.at_origin = self._prior(origin, without_data)

    def prior(self, point: Array) -> Expansion:
        return self._prior(point, self._without(point, self._on_data))

    def _prior(self, point: Array, without_data: Expansion) -> Expansion:
        hessians, scaled = self._hessians, self.scaled
        constant = without_data if self._on_data.all() else self._without(point, self._ways != 0)
        # What no driver acts on belongs to the data, as a fixed effect's curvature does.
        inside = scaled[hessians.rows] & scaled[hessians.columns]
        precision = without_data.precision - np.where(inside, 0, constant.precision)
        gradient = without_data.gradient - np.where(scaled, 0, constant.gradient)
        size = np.sqrt(np.abs(precision[hessians.diagonal])) + _LEAST_SIZE / hessians.unit
        precision[
            np.abs(precision) < _ZERO_ENTRY * size[hessians.rows] * size[hessians.columns]
        ] = 0
        return Expansion(precision, gradient)

    def _without(self, point: Array, which: Array) -> Expansion:
        for distance in (FAR, FAR / 2, FAR / 4):  # the furthest at which the model can be evaluated
            far = point.copy()
            far[self._drivers] += distance * self._ways * which
            if np.isfinite((found := self._hessians.at(far)).precision).all():
                break
        return found
