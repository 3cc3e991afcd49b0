"""A start with independent coordinates, for posteriors whose mode says little.

The mode of a hierarchical model is the neck of a funnel, where there is no mass. Here draws are
μ ± σ with random signs: their squares never vary, which takes away most of the noise that hides
the way out.
"""

import math

import numpy as np

from stanvi._typing import AnyArray
from stanvi.linalg.lbfgs import Waypoint
from stanvi.linalg.lockstep import Search
from stanvi.optimize.settings import Start
from stanvi.target import MeteredTarget

_ROUNDS, _STEPS = 20, 20
_RATES = np.array([[1.0], [0.3]])  # for μ in units of σ, and for log σ
_FORGETTING, _EPSILON, _HUGE = (0.2, 0.1), 1e-2, 1e100  # Adam's, of its two moments
_RETREAT = np.array([[0.0], [0.05]])  # of μ and log σ, after a rejection
_FALL, _CUT = 10, 3  # a round whose ELBO falls by that and the dimension is run again, slower
_AT_REST, _MOST_STALLS = np.array([1.5, 0.4]), 3  # a round's movements; or rounds with no gain
_BALANCING_STEPS, _MOST_RESPONSE, _SHRINK, _NARROWEST = 8, 1e4, 5, 1e-3
_SIDES = np.array([[1.0], [-1.0]])
_MEAN_AND_HALF_GAP = np.array([[0.5, 0.5], [0.5, -0.5]])


def mean_field_start(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Search[Start]:
    best = yield from _best_along(target, waypoints, rng)
    return (yield from _relax(target, best, rng))


def _best_along(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Search[Start]:
    """Walks back from the summit, which may be in a funnel's neck, while the ELBO improves."""
    best, declines = (yield from _balanced(waypoints[-1], rng)), 0
    for waypoint in reversed(waypoints[:-1]):
        if declines == 2 or target.seconds_left <= 0:
            break
        if waypoints[-1].log_density - waypoint.log_density < 1:
            continue
        candidate = yield from _balanced(waypoint, rng)
        if candidate.elbo > best.elbo:
            best, declines = candidate, 0
        elif np.isfinite(best.elbo):
            declines += 1
    return best


def _balanced(at: Waypoint, rng: np.random.Generator) -> Search[Start]:
    """Rescales each coordinate until, one scale away, its scaled gradient is about one."""
    scale, best = at.scale, Start(at.point, _NARROWEST * at.scale, -np.inf)
    for signs in _signs(_BALANCING_STEPS, len(scale), rng):
        values, gradients = yield at.point + _SIDES * (scale * signs)
        elbo = float(values[0] + values[1]) / 2 + float(np.log(scale).sum())
        if not math.isfinite(elbo):
            scale = scale / _SHRINK
            continue
        if elbo > best.elbo:
            best = Start(at.point, scale, elbo)
        response = np.einsum("ni,ni->i", gradients, gradients) * (scale * scale / 2)
        change = np.log(np.clip(response, 1 / _MOST_RESPONSE, _MOST_RESPONSE)) / -4
        if np.abs(change).max() < _AT_REST[1]:
            break
        scale = scale * np.exp(change)
    return best


def _relax(target: MeteredTarget, best: Start, rng: np.random.Generator) -> Search[Start]:
    """Adam, whose steps stay large along a shallow valley as long as they agree."""
    state = last = np.array([best.location, np.log(best.scale)])
    momentum, square, rates = np.zeros_like(state), None, _RATES
    highest, stalls = -math.inf, 0
    for _ in range(_ROUNDS):
        total, elbos = np.zeros_like(state), []
        for signs in _signs(_STEPS, target.dimension, rng):
            if target.seconds_left <= 0:
                return best
            scale = np.exp(state[1])
            offset = scale * signs
            values, gradients = yield state[0] + _SIDES * offset
            elbos.append(float(values[0] + values[1]) / 2 + float(state[1].sum()))
            if math.isfinite(elbos[-1]):
                gradient = _MEAN_AND_HALF_GAP.dot(gradients)
                gradient[0] *= scale
                gradient[1] = gradient[1] * offset + 1
                if not np.vdot(gradient, gradient) < _HUGE**2:
                    gradient = gradient.clip(-_HUGE, _HUGE)
                latest = gradient * gradient + _EPSILON
                square = latest if square is None else square + _FORGETTING[1] * (latest - square)
                momentum += _FORGETTING[0] * (gradient / np.sqrt(square) - momentum)
                move = rates * momentum
                move[0] *= scale
                state = state + move
            else:  # back towards the last average, which the model accepted, and narrower
                state, momentum = (state + last) / 2 - _RETREAT, momentum / 2
            total += state
        average, elbo = total / _STEPS, float(np.sort(elbos)[_STEPS // 2])
        if not elbo > best.elbo - _FALL - target.dimension:
            state, momentum, rates = last, 0 * momentum, rates / _CUT
            continue
        best = Start(average[0], np.exp(average[1]), elbo)
        moved, last = np.abs(average - last), average
        highest, stalls = (elbo, 0) if elbo > highest + 1 else (highest, stalls + 1)
        # On a level ridge it would never come to rest.
        if (
            stalls >= _MOST_STALLS
            or (np.max([moved[0] / best.scale, moved[1]], axis=1) < _AT_REST).all()
        ):
            break
    return best


def _signs(rows: int, size: int, rng: np.random.Generator) -> AnyArray:
    return 2 * rng.integers(0, 2, (rows, size), dtype=np.int8) - 1
