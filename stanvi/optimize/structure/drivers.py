"""Which coordinates may be drivers, from how they act on the gradient where all others are zero.

There a scale of the data's part (a non-centred group sd, a noise sd) multiplies the gradients of
its *effects*, and so can switch them off. A scale of a centred prior changes its effects' curvature
and leaves their gradients alone. A driver is either of these, and is no effect itself.

A correlation or a share switches off few gradients or none, and is known by its prior. So is many
an intercept; but these are only candidates, and the layer keeps those that it can explain.
"""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.support.arrays import differ
from stanvi.target import MeteredTarget

_PAIRS = 8  # of gradients, to rank the coordinates
_AT_ONCE, _MOST_DRIVERS, _MOST_FAILURES = 8, 300, 64
_MOVES = np.array([-10.0, 10.0, -7.0, 7.0, 1.0, -7.0, 7.0])  # the last two come with a small probe
_OFF = 0.03  # the most that a far move may leave of a gradient that it switches off
_NEARLY_ALL, _ROUNDING = 0.9, 1e-11
_LEVEL = 0.3  # a change of gradient between the far moves, where a standard normal's is 3
_PROBE, _LEAST_UNIT, _RANKING_MOVE = 1e-7, 0.01, 0.3  # in conditional sds
_BENT, _STIFFER = 0.1, 0.01  # relative changes that count
_MOSTLY = 10  # times as many stiffened as stirred
_PLAIN = 5  # moves, which come with no probe


def find_drivers(
    target: MeteredTarget,
    center: Array,
    unit: Array,
    rng: np.random.Generator,
    among: Sequence[int] | None = None,
) -> AnyArray:
    """Those that bend the posterior most come first. `unit` has rough conditional sds."""
    size, found, failures = target.dimension, list[int](), 0
    effects, stiffened, reached, sure = np.zeros((4, size), dtype=bool)
    probe = _PROBE * np.maximum(unit, _LEAST_UNIT) * rng.uniform(0.5, 1, size)
    gradient, probed = _gradients(target, np.array([0 * probe, probe]))
    waiting = _ranked(target, center, unit, rng) if among is None else np.array(among)
    while len(waiting) and failures < _MOST_FAILURES and len(found) < _MOST_DRIVERS:
        if target.seconds_left <= 0 or np.isnan(gradient).any():
            break
        batch, waiting = waiting[:_AT_ONCE], waiting[_AT_ONCE:]
        points = (np.arange(size) == batch[:, None])[:, None] * _MOVES[:, None]
        points[:, _PLAIN:] += probe
        gradients = _gradients(target, points.reshape(-1, size)).reshape(points.shape)
        for index, moved in zip(batch.tolist(), gradients, strict=True):
            own, moved[:, index] = moved[:, index] - gradient[index], np.nan
            changed = differ(moved[4], gradient) & (np.abs(gradient) > _ROUNDING)
            off, stiff = (
                _switched_off(gradient, moved, changed),
                _stiffened(gradient, probed, moved),
            )
            saddle = np.nansum(((moved[4] - gradient) * unit) ** 2) > 4 * abs(own[4])
            multiplies = _feels_only_its_prior(own, moved - gradient, changed)
            plausible = (multiplies or (saddle and not reached[index])) and not stiffened[index]
            if plausible and abs(gradient[index]) <= _ROUNDING and _has_standard_prior(own):
                effects[index] |= _is_scaled(target, index, own[4], sure)
            sure[index] = off.any() or stiff.any()
            if sure[index] or (changed.any() and plausible and not effects[index]):
                found.append(index)
                effects |= off
                stiffened |= stiff
                reached |= changed
            else:
                failures += 0 if effects[index] else 4 if stiffened[index] else 1
        waiting = waiting[~effects[waiting]]
        # The elements of a covariance matrix lie side by side, and some bend the posterior little.
        is_beside = np.isin(waiting - 1, found) | np.isin(waiting + 1, found)
        waiting = waiting[np.argsort(~is_beside, kind="stable")]
    is_effect = effects | (stiffened & ~sure)
    return np.array([index for index in found if not is_effect[index]], dtype=int)


def _feels_only_its_prior(own: Array, changes: Array, changed: AnyArray) -> bool:
    """As a driver does while its effects are zero. The prior of a bounded quantity has a level
    gradient far out, and a normal one stays linear however the effects' gradients bend."""
    if (np.abs(own[:2] - own[2:4]) < _LEVEL).any():
        return True
    bent = differ(changes[1], changes[4] * _MOVES[1], _BENT)[changed]
    return bool(2 * bent.sum() > len(bent) and not differ(own[:2], own[4] * _MOVES[:2]).any())


def _has_standard_prior(own: Array) -> bool:
    """As a non-centred effect has, and no share of a simplex: far out its curvature is at least a
    standard normal's, and the data can only add to that near zero."""
    far = ((own[2:4] - own[:2]) / (_MOVES[:2] - _MOVES[2:4])).min()
    return bool(_NEARLY_ALL < far < -own[4] / _NEARLY_ALL)


def _is_scaled(target: MeteredTarget, index: int, own: float, scales: AnyArray) -> bool:
    """Whether the scales change its curvature. An effect whose data sum to zero has no gradient
    for them to switch off."""
    points = np.tile(np.where(scales, np.cumsum(scales) ** -0.5, 0), (2, 1))
    points[1, index] = _MOVES[4]
    return bool(differ(np.diff(_gradients(target, points)[:, index]), np.array(own)).any())


def _switched_off(gradient: Array, moved: Array, changed: AnyArray) -> AnyArray:
    """The effects of a scale of the data's part, if that is what was `moved`."""
    off = changed & (np.abs(moved[:2]) < _OFF * np.abs(gradient)).any(axis=0)
    return off & (off.sum() > _NEARLY_ALL * changed.sum())


def _stiffened(gradient: Array, probed: Array, moved: Array) -> AnyArray:
    """Those of a scale of a centred prior, which may include another such scale."""
    stirred = differ(moved[:_PLAIN], gradient, 0).any(axis=0)
    # The moves are long, as the prior's curvature may be a tiny part of the whole at the origin.
    stiffened = (
        differ(moved[_PLAIN:] - gradient, probed - gradient, _STIFFER).any(axis=0) & ~stirred
    )
    return stiffened & (stiffened.sum() > _MOSTLY * stirred.sum())


def _gradients(target: MeteredTarget, points: Array) -> Array:
    values, gradients = target.log_density_gradient(points)
    return np.where(np.isfinite(values)[:, None], gradients, np.nan)


def _ranked(
    target: MeteredTarget, center: Array, unit: Array, rng: np.random.Generator
) -> AnyArray:
    """By the gradient's second difference, which is zero for a Gaussian."""
    moves = _RANKING_MOVE * unit * rng.standard_normal((_PAIRS, len(unit)))
    gradients = target.log_density_gradient(center + np.vstack([moves, -moves, 0 * unit]))[1]
    even = gradients[:_PAIRS] + gradients[_PAIRS:-1] - 2 * gradients[-1]
    return np.argsort(-np.abs(even).mean(axis=0), kind="stable")
