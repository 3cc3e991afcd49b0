"""From a rough fit to a member with a curvature layer, from which the ascent goes on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlation import FactorCorrelation, FullCorrelation
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.member import Member
from stanvi.optimize import growth
from stanvi.optimize.curvature.drivers import find_drivers
from stanvi.optimize.curvature.filling import Filling
from stanvi.optimize.curvature.marginal import Marginal, Peak
from stanvi.optimize.curvature.skeleton import WIDTH, Skeleton, read_skeleton
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.target import MeteredTarget

_DEAREST_ROUGH = 70  # gradients for a Hessian, of which a rough stretch takes some hundreds
_SLACK = 1.0  # in the ELBO
_REACH = 2.5  # from the middle knot, within which the knots are close
_MOST_CHANGERS = 2  # each is exact along its own axis, but their changes add up only roughly
_ROUNDS, _NEAR = 8, 2.0  # of moving the drivers' centre, until it moves fewer sds than this
_OWN_SHARE = 0.1  # of a driver's sd that is not in the factors


def curved_member(
    target: MeteredTarget, rough: Member, settings: Settings, rng: np.random.Generator
) -> Member | None:
    """None where there are no drivers, or their effects can't be read."""
    copula, center = rough.copula, rough.copula.margins.location
    unit = copula.margins.scale / np.sqrt(copula.correlation.precision_diagonal)
    candidates = find_drivers(target, center, unit, rng, settings.drivers)
    if (skeleton := _skeleton(target, center, unit, candidates, rng)) is None:
        return None
    drivers, center = skeleton.drivers, center.copy()
    center[drivers] = skeleton.curves.center
    found = _located(skeleton, center, unit, np.diag(np.minimum(2 * unit[drivers], WIDTH)), rng)
    if found and (closer := _read_again(skeleton, found, rng)):
        found = _located(closer, found.center, found.unit, found.frame, rng) or found
    full = isinstance(copula.correlation, FullCorrelation)
    return found and _member(found, settings, full)


class _Location(NamedTuple):
    layer: CurvatureLayer
    center: Array  # θ's mean at the drivers' marginal mode
    frame: Array  # a root of the drivers' covariance
    unit: Array  # the conditional standard deviations there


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
) -> _Location | None:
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
        point, frame = Marginal(target, filling.layer, noise).mode(Peak(point, frame))
        filling.center_on(point)
        if (np.abs(point - before) < _NEAR * np.linalg.norm(frame, axis=1)).all():
            break
    filling.tabulate(np.linalg.norm(frame, axis=1))
    return _Location(filling.layer, filling.center, frame, filling.unit())


def _read_again(skeleton: Skeleton, found: _Location, rng: np.random.Generator) -> Skeleton | None:
    """What holds only near the centre, now that this is known."""
    drivers = skeleton.drivers
    if skeleton.stretches[1].rough:
        return skeleton.with_close_knots(found.center[drivers], np.linalg.norm(found.frame, axis=1))
    inside = np.abs(found.center[drivers] - skeleton.curves.center).max() < _REACH
    if inside and all(stretch.is_additive for stretch in skeleton.stretches):
        return None
    return read_skeleton(skeleton.hessians.target, found.center, found.unit, drivers, rng)


def _member(found: _Location, settings: Settings, full: bool) -> Member:
    """With that Gaussian for the drivers, and a standard one for the rest."""
    (layer, center, frame, _), drivers, size = found, found.layer.drivers, len(found.center)
    location, scale = np.zeros(size), np.ones(size)
    location[drivers], scale[drivers] = center[drivers], np.linalg.norm(frame, axis=1)
    loadings, specific = np.zeros((size, len(drivers))), np.ones(size)
    loadings[drivers] = (
        np.linalg.qr(frame.T).R.T / scale[drivers, None] * np.sqrt(1 - _OWN_SHARE**2)
    )
    specific[drivers] = _OWN_SHARE
    copula = growth.from_start(Start(location, scale, 0.0), settings, False).copula
    member = Member(replace(copula, correlation=FactorCorrelation(loadings, specific)), None, layer)
    return growth.with_full_rank(member) if full else member
