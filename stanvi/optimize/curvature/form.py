"""The form of the curvature layer: what is sparse, what is prior, and what the drivers scale."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import KNOTS, Curves
from stanvi.linalg.hessians import Hessians
from stanvi.linalg.ordering import Ordering, find_ordering
from stanvi.linalg.pattern import find_pattern
from stanvi.optimize.curvature.reading.axes import Axis, read_axes
from stanvi.optimize.curvature.reading.effect import Effect
from stanvi.optimize.curvature.reading.scaling import Scaling, is_rough, read_scaling
from stanvi.optimize.curvature.reading.signal import clearest_knot, reopenings
from stanvi.optimize.curvature.reading.split import Split
from stanvi.optimize.curvature.reading.tables import block_table
from stanvi.target import MeteredTarget

WIDTH = 0.5  # drivers act on a log or logit scale, which has a natural unit
DEAREST_ROUGH = 70  # gradients for a Hessian, of which a rough scaling takes some hundreds
_ASIDE = 1.5  # how far the drivers are moved to find the pattern
_REOPENINGS = 3
_PROBE = 0.1  # of a conditional sd


@dataclass(frozen=True, eq=False)
class Form:
    drivers: AnyArray
    curves: Curves
    hessians: Hessians
    axes: list[Axis]
    split: Split
    scalings: tuple[Scaling, Scaling]  # the prior's and the data's
    ordering: Ordering

    @property
    def base(self) -> Array:
        """The drivers' values at which T is the identity."""
        return np.array([axis.knots[axis.base] for axis in self.axes])

    @property
    def tabulated(self) -> list[int]:
        """The places of the drivers that are no scale, and so change H itself."""
        return [place for scaling in self.scalings for place in scaling.tabulated]

    @property
    def rough(self) -> list[int]:
        """Those of the tabulated drivers that act roughly as a scale does."""
        return [place for scaling in self.scalings for place in scaling.rough]

    def with_close_knots(self, center: Array, spread: Array) -> Self:
        """For the data's rough scalings, which change too fast for the usual knots."""
        data, curves, axes = self.scalings[1], Curves(*map(np.copy, self.curves)), [*self.axes]
        curves.center[data.rough] = center[data.rough]
        curves.width[data.rough] = np.minimum(spread[data.rough], WIDTH)
        origin, drivers = axes[0].origin.copy(), self.drivers[data.rough]
        origin[drivers] = center[data.rough]
        knots = (curves.center[:, None] + curves.width[:, None] * KNOTS)[data.rough]
        blocks = [kind._replace(tables=kind.tables.copy()) for kind in data.blocks]
        for place, axis in zip(
            data.rough, read_axes(self.hessians, origin, drivers, knots), strict=True
        ):
            axes[place], effect = axis, Effect(axis, self.split.at_origin)
            for kind in (kind for kind in blocks if place in kind.drivers):
                read = partial(effect.factor, members=kind.members, rough=True)
                kind.tables[kind.drivers == place], curves.rate[place] = block_table(read, axis, 0)
        scalings = self.scalings[0], data._replace(blocks=tuple(blocks))
        return replace(self, curves=curves, axes=axes, scalings=scalings)


def read_form(
    target: MeteredTarget, center: Array, unit: Array, drivers: AnyArray, rng: np.random.Generator
) -> Form | None:
    """None where the curvature is too dense for its size, or can't be read."""
    others, origin = np.setdiff1d(np.arange(len(center)), drivers), np.zeros(len(center))
    origin[drivers] = center[drivers]
    pattern = _pattern(target, center, origin, unit, others, rng)
    if pattern is None or (ordering := find_ordering(pattern)) is None:
        return None
    hessians = Hessians(target, others, unit[others], pattern)
    for _ in range(_REOPENINGS + 1):
        middle = origin[drivers]
        knots = middle[:, None] + WIDTH * KNOTS
        axes = read_axes(hessians, origin, drivers, knots)
        split, origin = Split(hessians, axes), origin.copy()
        if not (moves := reopenings(axes, split.at_origin)).any():
            break
        origin[drivers] += moves
    if hessians.cost > DEAREST_ROUGH and is_rough(axes, split.at_origin):
        return None
    origin[drivers] = [axis.knots[clearest_knot(axis, split.at_origin)] for axis in axes]
    if (origin != axes[0].origin).any():
        axes = read_axes(hessians, origin, drivers, knots)
        split = Split(hessians, axes)
    data = axes[0].at_origin.less(split.at_origin)
    if not np.isfinite(data.precision).all():
        return None
    scalings = read_scaling(axes, data, False), read_scaling(axes, split.at_origin, True)
    if not all(split.scaled[kind.members].all() for kind in scalings[1].blocks):
        return None  # what was read as the data's curvature has the prior's in it
    if any(scaling.blocks for scaling in scalings):
        ordering = find_ordering(scalings[0].closed(pattern) + scalings[1].closed(pattern))
    curves = Curves(middle, np.full(len(drivers), WIDTH), scalings[0].rates + scalings[1].rates)
    return ordering and Form(drivers, curves, hessians, axes, split, scalings, ordering)


def _pattern(
    target: MeteredTarget,
    center: Array,
    origin: Array,
    unit: Array,
    others: AnyArray,
    rng: np.random.Generator,
) -> Any | None:
    """Near the centre, where no product of effects vanishes, and at the origin, where even the
    faintest dependence shows. The drivers go to either side, as they decide how far it reaches."""

    def responds(point: Array, base: Array, chosen: AnyArray) -> AnyArray:
        """Exactly: a gradient that no moved coordinate enters stays the same to the last bit."""
        moved = np.repeat(point[None], len(chosen), axis=0)
        moved[:, others] += chosen * steps[others]
        return (target.log_density_gradient(moved)[1] != base)[:, others]

    shifts, steps = _PROBE * unit * rng.uniform(0.5, 1, (2, len(unit)))
    aside, pattern = np.full(len(unit), _ASIDE), None
    aside[others] = 0
    for points in (center + shifts + [aside, 0 * aside], origin - [aside, 0 * aside]):
        point = points[np.isfinite(target.log_density(points)).argmax()]
        base = target.log_density_gradient(point[None])[1]
        found = find_pattern(partial(responds, point, base), len(others))
        if found is None:
            return None
        pattern = found if pattern is None else pattern + found
        if pattern.nnz == len(others) ** 2:
            break
    return pattern
