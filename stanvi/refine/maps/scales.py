"""Finds the coordinates that multiply non-centred effects, by what they do to the gradients.

Where the effects are zero, each one's gradient is proportional to its factor t.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.layout import Layout
from stanvi.family.maps.base import Density
from stanvi.refine.maps.scored import Scored

KNOTS, _LEAST_SD = np.linspace(-3, 3, 9), 0.1  # in sds of a scale
_MOST_SHARED = 64  # coordinates that are tried one by one
_NUDGE, _TOLERANCE = 1e-3, 0.1  # the step of a derivative, and a relative error
# Moves that switch effects off, and the share of their squared gradient that each may leave. The
# short one comes first, as a solver can crawl far from the posterior.
_SWITCHING_OFF = (2.0, 0.3), (20.0, 1e-3)
_NEGLIGIBLE = -60.0  # a log of t²


class Scale(NamedTuple):
    """One coordinate that all its effects share, or else a coordinate for each effect in turn."""

    coordinates: AnyArray
    effects: Sequence[AnyArray]  # by variable
    knots: Array  # a row of the coordinates' values for each
    logs: Array  # of t² at each knot, but for a constant; zero for what is no effect

    @property
    def is_shared(self) -> bool:
        return len(self.coordinates) == 1


def find_scales(density: Density, seen: Scored, layout: Layout) -> list[Scale]:
    middle, sds = seen.points.mean(axis=0), np.maximum(seen.points.std(axis=0), _LEAST_SD)
    variables, few = [v.ravel() for v in layout.variables], layout.hyperparameters(_MOST_SHARED)
    # A long variable may hold a scale for each element of another of its length.
    candidates = [(own, variables) for own in few[:, None]] + [
        (own, alike)
        for own in variables
        if not np.isin(own, few).any()
        and (alike := [v for v in variables if v is not own and len(v) == len(own)])
    ]
    found = []
    for own, others in candidates:
        base = middle * layout.is_constrained
        base[own] = middle[own]
        if effects := _effects(density, base, seen.points[[0, -1]], own, others):
            knots = middle[own] + sds[own] * KNOTS[:, None]
            gradients = np.abs(_gradients_at(density, base, own, knots))
            logs, columns = np.zeros_like(gradients), np.hstack(effects)
            logs[:, columns] = 2 * np.log(gradients / gradients.max(axis=0))[:, columns]
            found.append(Scale(own, effects, knots, np.fmax(logs, _NEGLIGIBLE)))
    return found


def _effects(
    density: Density, base: Array, draws: Array, scale: AnyArray, variables: Sequence[AnyArray]
) -> list[AnyArray]:
    """The coordinates of those variables that it scales."""
    at = base[scale]
    above, below = _gradients_at(density, base, scale, at + np.array([[_NUDGE], [-_NUDGE]]))
    powers = np.nan_to_num(np.log(above / below) / (2 * _NUDGE), posinf=0, neginf=0)
    powers[scale] = powers[np.abs(powers) < _NUDGE] = 0
    moved = [v[powers[v] != 0] if len(scale) == 1 else v for v in variables if powers[v].any()]
    for sign in (1, -1):  # it multiplies them, or divides them
        effects = [own for own in moved if sign * powers[own].sum() > 0]
        for move, share in _SWITCHING_OFF:
            if effects:
                off = at - sign * move
                left = _gradients_at(density, base, scale, off[None])[0] ** 2
                effects = [
                    own for own in effects if left[own].sum() < share * above[own] @ above[own]
                ]
        if effects and _is_product(density, base, draws, scale, off, np.hstack(effects), powers):
            return effects
    return []


def _is_product(
    density: Density,
    base: Array,
    draws: Array,
    scale: AnyArray,
    off: Array,
    effects: AnyArray,
    powers: Array,
) -> bool:
    """If the data see only the products, the scale's pull is the sum of its effects' pulls."""
    draws = np.where(base == 0, draws, base)
    trials = np.stack([draws, draws, draws])
    trials[1][:, effects], trials[2][:, scale] = 0, off
    whole, bare, prior = density(np.concatenate(trials))[1].reshape(trials.shape)
    pulls = (powers * draws * (whole - prior))[:, effects]
    errors = (whole - bare)[:, scale] - pulls.reshape(len(pulls), -1, len(scale)).sum(axis=1)
    return bool((np.linalg.norm(errors, axis=1) < _TOLERANCE * np.linalg.norm(pulls, axis=1)).all())


def _gradients_at(density: Density, base: Array, coordinates: AnyArray, values: Array) -> Array:
    points = np.tile(base, (len(values), 1))
    points[:, coordinates] = values
    return density(points)[1]
