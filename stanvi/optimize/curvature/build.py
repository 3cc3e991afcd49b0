"""From a rough fit to a member with a curvature layer, from which the ascent goes on."""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlation import FactorCorrelation, FullCorrelation
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.member import Member
from stanvi.optimize import growth
from stanvi.optimize.curvature.drivers import find_drivers
from stanvi.optimize.curvature.filling import Filling
from stanvi.optimize.curvature.marginal import marginal_mode
from stanvi.optimize.curvature.skeleton import Skeleton, read_skeleton
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.target import MeteredTarget

_WIDTH = 0.5  # drivers act on a log or logit scale, which has a natural unit
_MOST_CHANGERS = 2  # each is exact along its own axis, but their changes add up only roughly
_ROUNDS, _NEAR = 3, 2.0  # of moving the drivers' centre, until it moves fewer sds than this
_OWN_SHARE = 0.1  # of a driver's sd that is not in the factors


def curved_member(
    target: MeteredTarget, rough: Member, settings: Settings, rng: np.random.Generator
) -> Member | None:
    """None where there are no drivers, or their effects can't be read."""
    copula, center = rough.copula, rough.copula.margins.location
    unit = copula.margins.scale / np.sqrt(copula.correlation.precision_diagonal)
    skeleton = _skeleton(
        target, center, unit, find_drivers(target, center, unit, rng, settings.drivers), rng
    )
    if skeleton is None:
        return None
    drivers = skeleton.drivers
    filling, frame = _located(
        skeleton, center, unit, np.diag(np.minimum(2 * unit[drivers], _WIDTH)), rng
    )
    if skeleton.rough or not all(stretch.is_additive for stretch in skeleton.stretches):
        # What holds only near the centre is read again there, and with closer knots if it is rough.
        width, places = np.full(len(drivers), _WIDTH), skeleton.rough
        width[places] = np.minimum(np.linalg.norm(frame[places], axis=1), _WIDTH)
        if skeleton := read_skeleton(target, filling.mode, unit, drivers, width, rng):
            filling, frame = _located(skeleton, filling.mode, unit, frame, rng)
    full = isinstance(copula.correlation, FullCorrelation)
    return _member(filling.layer, filling.mode[drivers], frame, settings, full)


def _skeleton(
    target: MeteredTarget, center: Array, unit: Array, drivers: AnyArray, rng: np.random.Generator
) -> Skeleton | None:
    """Read again without the candidates that turn out to be no drivers."""
    while 0 < len(drivers) < len(center):
        skeleton = read_skeleton(target, center, unit, drivers, np.full(len(drivers), _WIDTH), rng)
        if skeleton is None:
            break
        # One that is added to its effects, or weighs them, is well enough held among them.
        changers = set(skeleton.changers) - set(skeleton.rough)
        kept = {
            k
            for k in changers
            if not skeleton.axes[k].acts_on_data or skeleton.axes[k].makes_saddle
        }
        if not (released := list(changers - kept if len(kept) <= _MOST_CHANGERS else changers)):
            return skeleton
        drivers = np.delete(drivers, released)
    return None


def _located(
    skeleton: Skeleton, center: Array, unit: Array, frame: Array, rng: np.random.Generator
) -> tuple[Filling, Array]:
    """The layer, filled at the drivers' marginal mode, and a root of their covariance."""
    filling, point = Filling(skeleton, center, unit, rng), center[skeleton.drivers]
    signs = rng.choice([-1.0, 1.0], skeleton.hessians.size)
    noise = np.array([signs] if filling.is_gaussian and not skeleton.changers else [signs, -signs])
    spread = np.linalg.norm(frame, axis=1)
    for _ in range(_ROUNDS):
        filling.tabulate(spread)
        before, (point, frame) = (
            point,
            marginal_mode(skeleton.hessians.target, filling.layer, noise, point, frame),
        )
        spread = np.linalg.norm(frame, axis=1)
        filling.center_on(point)
        if (np.abs(point - before) < _NEAR * spread).all() or skeleton.hessians.target.expiry:
            break
    filling.tabulate(spread)
    return filling, frame


def _member(
    layer: CurvatureLayer, point: Array, frame: Array, settings: Settings, full: bool
) -> Member:
    """With that Gaussian for the drivers, and a standard one for the rest."""
    drivers, size = layer.drivers, len(layer.drivers) + len(layer.others)
    location, scale = np.zeros(size), np.ones(size)
    location[drivers], scale[drivers] = point, np.linalg.norm(frame, axis=1)
    loadings, specific = np.zeros((size, len(drivers))), np.ones(size)
    loadings[drivers] = (
        np.linalg.qr(frame.T).R.T / scale[drivers, None] * np.sqrt(1 - _OWN_SHARE**2)
    )
    specific[drivers] = _OWN_SHARE
    copula = growth.from_start(Start(location, scale, 0.0), settings, False).copula
    member = Member(replace(copula, correlation=FactorCorrelation(loadings, specific)), None, layer)
    return growth.with_full_rank(member) if full else member
