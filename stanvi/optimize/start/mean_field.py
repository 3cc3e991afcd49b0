"""A start with independent coordinates, for posteriors whose mode says little.

The mode of a hierarchical model is the neck of a funnel, where there is no mass. Here draws are
μ ± σ with random signs: their squares never vary, which takes away most of the noise that hides
the way out.
"""

import math
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray
from stanvi.optimize.settings import Start
from stanvi.optimize.start.climb import Waypoint
from stanvi.optimize.start.lockstep import Search
from stanvi.optimize.target import MeteredTarget

_ROUNDS, _STEPS = 20, 20
_RATES = np.array([[1.0], [0.3]])  # for μ in units of σ, and for log σ
_SIDES = np.array([[1.0], [-1.0]])
_MEAN_AND_HALF_GAP = np.array([[0.5, 0.5], [0.5, -0.5]])


def mean_field_start(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Search[Start]:
    best = yield from _best_along(target, waypoints, rng)
    return _narrowed(target, (yield from _relax(target, best, rng)), rng)


def _best_along(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Search[Start]:
    """Walks back from the summit for as long as the ELBO improves."""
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
    scale, best = at.scale, Start(at.point, 1e-3 * at.scale, -np.inf)
    for signs in _signs(8, len(scale), rng):
        values, gradients = yield at.point + _SIDES * (scale * signs)
        elbo = float(values[0] + values[1]) / 2 + float(np.log(scale).sum())
        if not math.isfinite(elbo):
            scale = scale / 5
            continue
        if elbo > best.elbo:
            best = Start(at.point, scale, elbo)
        response = np.einsum("ni,ni->i", gradients, gradients) * (scale * scale / 2)
        change = np.log(np.minimum(np.maximum(response, 1e-4), 1e4)) / -4
        if np.abs(change).max() < 0.4:
            break
        scale = scale * np.exp(change)
    return best


def _relax(target: MeteredTarget, best: Start, rng: np.random.Generator) -> Search[Start]:
    """Adam, whose steps stay large along a shallow valley as long as they agree."""
    state = last = np.array([best.location, np.log(best.scale)])
    momentum, square, rates = np.zeros_like(state), None, _RATES
    calmed, highest, stalls = False, -math.inf, 0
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
                if not np.vdot(gradient, gradient) < 1e200:
                    gradient = gradient.clip(-1e100, 1e100)
                latest = gradient * gradient + 1e-2
                square = latest if square is None else square + 0.1 * (latest - square)
                momentum += 0.2 * (gradient / np.sqrt(square) - momentum)
                move = rates * momentum
                move[0] *= scale
                state = state + move
            else:  # back towards the last average, which the model accepted, and narrower
                state, momentum = (state + last) / 2 - [[0], [0.05]], momentum / 2
            total += state
        average, elbo = total / _STEPS, float(np.sort(elbos)[_STEPS // 2])
        if not elbo > best.elbo - 10 - target.dimension:
            state, momentum, rates = last, 0 * momentum, rates / 3
            continue
        best = Start(average[0], np.exp(average[1]), elbo)
        moved, last = np.abs(average - last), average
        highest, stalls = (elbo, 0) if elbo > highest + 1 else (highest, stalls + 1)
        # On a level ridge it would never come to rest.
        if stalls >= 3 or ((moved[0] / best.scale).max() < 1.5 and moved[1].max() < 0.4):
            if calmed:
                break
            # The locations' jitter passes for spread, and can hold a group-level scale at zero.
            rates, calmed = rates / [[3], [1]], True
    return best


def _narrowed(target: MeteredTarget, start: Start, rng: np.random.Generator) -> Start:
    """Signs have no tails. Where the posterior has walls, normal draws need a smaller scale."""
    normals, best = rng.standard_normal((3, target.dimension)), -np.inf
    normals, scale = np.vstack([normals, -normals]), start.scale
    for factor in 0.6 ** np.arange(6):
        values = target.log_density(start.location + factor * start.scale * normals)
        elbo = np.sort(values)[2:].mean() + target.dimension * np.log(factor)
        if elbo < best + 1:
            break
        best, scale = elbo, factor * start.scale
    return replace(start, scale=scale)


def _signs(rows: int, size: int, rng: np.random.Generator) -> AnyArray:
    return 2 * rng.integers(0, 2, (rows, size), dtype=np.int8) - 1
