"""From a rough fit to a curvature layer, centred where the drivers have their mass."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.optimize.curvature.filling import Filling
from stanvi.optimize.curvature.marginal import Marginal, Peak
from stanvi.optimize.curvature.skeleton import WIDTH, Skeleton, read_skeleton
from stanvi.optimize.settings import Location
from stanvi.target import MeteredTarget

_DEAREST_ROUGH = 70  # gradients for a Hessian, of which a rough stretch takes some hundreds
_SLACK = 1.0  # in the ELBO
_REACH = 2.5  # from the middle knot, within which the knots are close
_MOST_CHANGERS = 2  # each is exact along its own axis, but their changes add up only roughly
_ROUNDS, _NEAR = 8, 2.0  # of moving the drivers' centre, until it moves fewer sds than this


def curvature_layer(
    target: MeteredTarget,
    center: Array,
    unit: Array,
    candidates: AnyArray,
    rng: np.random.Generator,
) -> Location | None:
    """None where there are no drivers, or their effects can't be read."""
    if (skeleton := _skeleton(target, center, unit, candidates, rng)) is None:
        return None
    drivers, center = skeleton.drivers, center.copy()
    center[drivers] = skeleton.curves.center
    found = _located(skeleton, center, unit, np.diag(np.minimum(2 * unit[drivers], WIDTH)), rng)
    if found and (closer := _read_again(skeleton, found, rng)):
        found = _located(closer, found.center, found.unit, found.frame, rng) or found
    return found


def _skeleton(
    target: MeteredTarget, center: Array, unit: Array, drivers: AnyArray, rng: np.random.Generator
) -> Skeleton | None:
    """Read again without the candidates that turn out to be no drivers."""
    while 0 < len(drivers) < len(center):
        if (skeleton := read_skeleton(target, center, unit, drivers, rng)) is None:
            break
        axes, changers = skeleton.axes, set(skeleton.changers) - set(skeleton.rough)
        if len(changers) == len(drivers):  # nothing is stretched
            break
        # One that is added to its effects, or weighs them, is well enough held among them.
        kept = {k for k in changers if not axes[k].acts_on_data or axes[k].makes_saddle}
        if not (released := list(changers - kept if len(kept) <= _MOST_CHANGERS else changers)):
            return None if skeleton.rough and skeleton.hessians.cost > _DEAREST_ROUGH else skeleton
        drivers = np.delete(drivers, released)
    return None


def _located(
    skeleton: Skeleton, center: Array, unit: Array, frame: Array, rng: np.random.Generator
) -> Location | None:
    """The layer, filled at the drivers' marginal mode. None if it loses to independence."""
    filling, point = Filling(skeleton, center, unit, rng), center[skeleton.drivers]
    if not filling.gain > -_SLACK:
        return None
    signs, target = rng.choice([-1.0, 1.0], skeleton.hessians.size), skeleton.hessians.target
    before = point
    for _ in range(_ROUNDS):
        # A table ends in a false wall, so one that is still on its way must reach further.
        filling.tabulate(np.maximum(np.linalg.norm(frame, axis=1), np.abs(point - before) / 3))
        noise = np.array(
            [signs] if filling.is_exact() and not skeleton.changers else [signs, -signs]
        )
        before = point
        point, frame = Marginal(target, filling.layer, noise).nearest_peak(Peak(point, frame))
        filling.center_on(point)
        if (np.abs(point - before) < _NEAR * np.linalg.norm(frame, axis=1)).all():
            break
    filling.tabulate(np.linalg.norm(frame, axis=1))
    return Location(filling.layer, filling.center, frame, filling.unit())


def _read_again(skeleton: Skeleton, found: Location, rng: np.random.Generator) -> Skeleton | None:
    """What holds only near the centre, now that this is known."""
    drivers = skeleton.drivers
    if skeleton.stretches[1].rough:
        return skeleton.with_close_knots(found.center[drivers], np.linalg.norm(found.frame, axis=1))
    inside = np.abs(found.center[drivers] - skeleton.curves.center).max() < _REACH
    if inside and all(stretch.is_additive for stretch in skeleton.stretches):
        return None
    return read_skeleton(skeleton.hessians.target, found.center, found.unit, drivers, rng)
