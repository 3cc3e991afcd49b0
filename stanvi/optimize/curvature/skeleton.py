"""The form of the curvature layer: what is sparse, what is prior, and how the drivers stretch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array
from stanvi.family.curvature.curves import KNOTS, MIDDLE, Curves
from stanvi.optimize.curvature.axes import Axis, read_axes
from stanvi.optimize.curvature.hessians import Expansion, Hessians
from stanvi.optimize.curvature.ordering import Ordering, find_ordering
from stanvi.optimize.curvature.pattern import find_pattern
from stanvi.optimize.curvature.split import Split
from stanvi.optimize.curvature.stretch import Stretch, read_stretch
from stanvi.optimize.target import MeteredTarget

_DIM = 1e-3  # the data's curvature over the prior's, below which it is hard to read
_STEEP = 2.5  # the slope of a log curvature; that of a plain scale is 2


@dataclass(frozen=True, eq=False)
class Skeleton:
    drivers: AnyArray
    base: Array  # the drivers' values at which T is the identity
    curves: Curves
    hessians: Hessians
    split: Split
    stretches: tuple[Stretch, Stretch]  # the prior's and the data's
    ordering: Ordering
    axes: list[Axis]

    @property
    def changers(self) -> list[int]:
        """The places of the drivers that are no stretch, and so change H itself."""
        return [place for stretch in self.stretches for place in stretch.changers]

    @property
    def rough(self) -> list[int]:
        """Those of the changers that are also roughly a stretch."""
        return [place for stretch in self.stretches for place in stretch.rough]


def read_skeleton(
    target: MeteredTarget,
    center: Array,
    unit: Array,
    drivers: AnyArray,
    width: Array,
    rng: np.random.Generator,
) -> Skeleton | None:
    """None where the curvature is too dense for its size, or can't be read."""
    others = np.setdiff1d(np.arange(len(center)), drivers)
    origin, knots = np.zeros(len(center)), center[drivers, None] + width[:, None] * KNOTS
    origin[drivers] = center[drivers]
    pattern = _pattern(target, np.array([center, origin]), unit, others, rng)
    if pattern is None or (ordering := find_ordering(pattern)) is None:
        return None
    hessians = Hessians(target, others, unit[others], pattern)
    for _ in range(2):
        axes = read_axes(hessians, origin, drivers, knots)
        split = Split(hessians, axes)
        prior, origin = split.at_origin, origin.copy()
        origin[drivers] = [axis.knots[_brightest(axis, prior)] for axis in axes]
        if (origin == axes[0].origin).all():
            break
    data = axes[0].at_origin.less(prior)
    if not np.isfinite(data.precision).all() or target.seconds_left <= 0:
        return None
    stretches = read_stretch(axes, data, on_data=False), read_stretch(axes, prior, on_data=True)
    if not all(split.scaled[kind.members].all() for kind in stretches[1].blocks):
        return None  # what was read as the data's curvature has the prior's in it
    if any(stretch.blocks for stretch in stretches):
        ordering = find_ordering(stretches[0].closed(pattern) + stretches[1].closed(pattern))
    if ordering is None:
        return None
    curves = Curves(center[drivers], width, stretches[0].rates + stretches[1].rates)
    return Skeleton(
        drivers, axes[0].origin[drivers], curves, hessians, split, stretches, ordering, axes
    )


def _pattern(
    target: MeteredTarget, points: Array, unit: Array, others: AnyArray, rng: np.random.Generator
) -> Any | None:
    """Near the centre, where no product of effects vanishes, and at the origin, where even the
    faintest dependence shows."""
    shifts, steps = 0.1 * unit * rng.uniform(0.5, 1, (2, len(unit)))
    pattern = sparse.csr_array((len(others), len(others)), dtype=bool)
    for point in (points[0] + shifts, points[1]):

        def gradients(x: Array, point: Array = point) -> Array:
            whole = np.repeat(point[None], len(x), axis=0)
            whole[:, others] = x
            return target.log_density_gradient(whole)[1][:, others]

        if (found := find_pattern(gradients, point[others], steps[others])) is None:
            return None
        pattern = pattern + found
        if pattern.nnz == len(others) ** 2:
            break
    return pattern


def _brightest(axis: Axis, prior: Expansion) -> int:
    """The knot at which to read the data's curvature. A Gaussian process at a long range hides
    that of its fine detail, which a short range shows."""
    own = axis.hessians.diagonal[axis.touched]

    def light(knot: int) -> Array:
        return np.clip(np.abs(axis.at(knot).precision[own] / prior.precision[own] - 1), 1e-8, 1)

    if not axis.acts_on_data or axis.base != MIDDLE or not (dim := light(MIDDLE) < _DIM).any():
        return axis.base

    def is_steep(knot: int) -> bool:
        return bool(
            (
                np.log(light(knot) / light(MIDDLE))[dim]
                > _STEEP * abs(axis.knots[knot] - axis.knots[MIDDLE])
            ).any()
        )

    if not (dim.all() or any(is_steep(MIDDLE + step) for step in (3, -5, -3, 5))):
        return axis.base
    nearest_first = sorted(range(len(KNOTS)), key=lambda knot: abs(knot - MIDDLE))
    return max(
        nearest_first, key=lambda knot: np.nan_to_num(np.log(light(knot)).sum(), nan=-np.inf)
    )
