"""Modes that are one solution, with its components relabelled or its signs flipped.

Such a symmetry is linear and leaves the density unchanged. So the two summits are equally high,
and stay so when both are moved straight away from zero. Modes that are only nearly alike fail this.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.scene import Scene
from stanvi.linalg.lbfgs import climb_in, evaluate
from stanvi.linalg.lockstep import together
from stanvi.target import MeteredTarget

_ITERATIONS, _SMALL_GAIN = 500, 1e-7
SAME_LOG_DENSITY = 3e-3  # as nearly as two climbs reach their summits
_SAME_FALL, _SAME_SIZE = 0.05, 0.02  # both are relative
_AGREEING = 3.0  # standard deviations
_FLOOR = 0.1  # of a standard deviation, within which two summits count as at one place


class Symmetry(NamedTuple):
    """It gives the `moved` coordinates the values of their `sources`, times these `signs`."""

    moved: AnyArray
    sources: AnyArray
    signs: Array
    summits: Array  # between which it was found

    def leaves_alone(self, point: Array, spread: Array) -> bool:
        change = self.signs * point[self.sources] - point[self.moved]
        return bool((np.abs(change) < _AGREEING * spread[self.moved]).all())


def symmetry_between(
    scene: Scene, places: Array, spreads: Array, may_hold: AnyArray
) -> Symmetry | None:
    """Of two modes, with a row for each.

    Where scales make funnels there are no summits, so it tries again with those coordinates held
    that it `may_hold` and on which the modes agree.
    """
    target, parameters = scene.target, scene.parameters
    agree = np.abs(places[0] - places[1]) < _AGREEING * np.hypot(*spreads)
    for held in [np.zeros_like(agree)] + [agree & may_hold] * int((agree & may_hold).any()):
        firsts = evaluate(target, np.where(held, places.mean(axis=0), places), spreads[0])
        climbs = [
            climb_in(~held, target, first._replace(scale=spread), _ITERATIONS, _SMALL_GAIN)
            for first, spread in zip(firsts, spreads, strict=True)
        ]
        if len(tops := together(target, climbs)) < 2 or target.expiry:
            return None
        summits = np.array([top.point for top in tops])
        if not abs(tops[0].log_density - tops[1].log_density) < SAME_LOG_DENSITY:
            continue
        moved = np.flatnonzero(np.abs(summits[0] - summits[1]) > _FLOOR * spreads.min(axis=0))
        if len(moved) and _fall_alike(target, summits, spreads, moved):
            return _matched(summits, moved) if _trade_values(parameters(summits)) else None
    return None


def _fall_alike(target: MeteredTarget, summits: Array, spreads: Array, moved: AnyArray) -> bool:
    """Over a few standard deviations, inwards and outwards."""
    outwards = np.zeros_like(summits)
    outwards[:, moved] = summits[:, moved]
    outwards *= _AGREEING / np.linalg.norm(outwards / spreads, axis=1).max()
    points = np.vstack([summits, summits + outwards, summits - outwards])
    log_densities = target.log_density(points).reshape(3, 2)
    falls = log_densities[0] - log_densities[1:]
    return np.allclose(falls[:, 0], falls[:, 1], rtol=_SAME_FALL, atol=SAME_LOG_DENSITY)


def _trade_values(summits: Array) -> bool:
    """As the user declared them. Two modes that mirror each other between bounds don't."""
    gaps = np.abs(summits[0] - summits[1]) / np.abs(summits).max(axis=0)
    if not len(own := np.abs(summits[:, gaps > 2 * _SAME_SIZE])[0]):
        return False
    theirs = np.abs(summits[1, gaps > 2 * _SAME_SIZE])
    return bool(np.isclose(own, theirs[nearest(own, theirs)], rtol=_SAME_SIZE, atol=0).any())


def _matched(summits: Array, moved: AnyArray) -> Symmetry:
    before, after = summits[:, moved]
    sources = nearest(np.abs(after), np.abs(before))
    return Symmetry(moved, moved[sources], np.sign(after * before[sources]), summits)


def nearest(values: Array, among: Array) -> AnyArray:
    """For each of the values, the place of the one that is nearest to it among the others."""
    order = np.argsort(among)
    return order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, values)]
