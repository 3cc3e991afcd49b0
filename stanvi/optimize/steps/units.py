"""Standard units, in which a large model's steps can run in single precision.

A step's noise is far above that rounding, and its arrays take half the time and memory. The model,
the fit that is returned and its draws are always in double precision.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.target import Target

_FEWEST_COORDINATES = 60  # with fewer, NumPy's calls cost more than their arithmetic
_MAX_PRECISION = 1e4  # of one element of ψ, given the others
_MAX_DECADES = 15  # between a standard deviation and one
_MAX_OFFSET = 1e9  # of a location from zero, in standard deviations


class Units:
    """The units in which steps see a target. These are its own."""

    def __init__(self, target: Target) -> None:
        self._target = target

    def enter(self, member: Member) -> Member:
        return member

    def leave(self, member: Member) -> Member:
        return member

    def restore(self, location: Array, spread: Array) -> tuple[Array, Array]:
        """In the target's own units."""
        return location, spread

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        return self._target.log_density_gradient(points)


class StandardUnits(Units):
    """A target in single precision, in units where `member` has μ = 0 and σ = 1."""

    def __init__(self, target: Target, member: Member) -> None:
        super().__init__(target)
        self._origin = member.copula.margins.location
        self._rounded_unit = member.copula.margins.scale.astype(np.float32)
        self._unit = self._rounded_unit.astype(np.float64)
        self._log_volume = float(np.log(self._unit).sum())

    def enter(self, member: Member) -> Member:
        return member.affine(-self._origin / self._unit, 1 / self._unit).astype(np.float32)

    def leave(self, member: Member) -> Member:
        return member.astype(np.float64).affine(self._origin, self._unit)

    def restore(self, location: Array, spread: Array) -> tuple[Array, Array]:
        return self._origin + self._unit * location, self._unit * spread

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        theta = (points * self._rounded_unit).astype(np.float64)
        theta += self._origin
        values, gradients = self._target.log_density_gradient(theta)
        gradients = gradients.astype(np.float32)
        gradients *= self._rounded_unit
        return values + self._log_volume, gradients


def units_for(target: Target, member: Member) -> Units:
    """Single precision where it pays, unless q has a ridge too narrow for it."""
    copula, margins = member.copula, member.copula.margins
    suits = (
        copula.dimension >= _FEWEST_COORDINATES
        and copula.correlation.precision_diagonal.max() < _MAX_PRECISION
        and np.abs(np.log10(margins.scale)).max() < _MAX_DECADES
        and (np.abs(margins.location) / margins.scale).max() < _MAX_OFFSET
    )
    return StandardUnits(target, member) if suits else Units(target)
