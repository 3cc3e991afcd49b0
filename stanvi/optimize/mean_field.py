"""A start with independent coordinates, for posteriors whose mode says little.

The mode of a hierarchical model is the neck of a funnel, where there is no mass. Here draws are
μ ± σ with random signs: their squares never vary, which takes away most of the noise that hides
the way out.
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.climb import Waypoint
from stanvi.optimize.settings import Start
from stanvi.optimize.target import MeteredTarget

_ROUNDS, _STEPS = 20, 20
_RATES = np.array([[1.0], [0.3]])  # for μ in units of σ, and for log σ


def mean_field_start(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Start:
    return _narrowed(target, _relax(target, _best_along(target, waypoints, rng), rng), rng)


def _best_along(
    target: MeteredTarget, waypoints: list[Waypoint], rng: np.random.Generator
) -> Start:
    """Walks back from the summit for as long as the ELBO improves."""
    best, declines = _balanced(target, waypoints[-1], rng), 0
    for waypoint in reversed(waypoints[:-1]):
        if declines == 2 or target.seconds_left <= 0:
            break
        if waypoints[-1].log_density - waypoint.log_density < 1:
            continue
        candidate = _balanced(target, waypoint, rng)
        if candidate.elbo > best.elbo:
            best, declines = candidate, 0
        elif np.isfinite(best.elbo):
            declines += 1
    return best


def _balanced(target: MeteredTarget, at: Waypoint, rng: np.random.Generator) -> Start:
    """Rescales each coordinate until, one scale away, its scaled gradient is about one."""
    scale, best = at.scale, Start(at.point, 1e-3 * at.scale, -np.inf)
    for _ in range(8):
        values, gradients = target.log_density_gradient(at.point + scale * _signs(len(scale), rng))
        if not np.isfinite(values).all():
            scale = scale / 5
            continue
        elbo = float(values.mean() + np.log(scale).sum())
        if elbo > best.elbo:
            best = Start(at.point, scale, elbo)
        response = scale * np.sqrt((gradients * gradients).mean(axis=0))
        factor = np.clip(response, 1e-2, 1e2) ** -0.5
        if np.abs(np.log(factor)).max() < 0.4:
            break
        scale = scale * factor
    return best


def _relax(target: MeteredTarget, best: Start, rng: np.random.Generator) -> Start:
    """Adam, whose steps stay large along a shallow valley as long as they agree."""
    state = last = np.array([best.location, np.log(best.scale)])
    momentum, square, rates = np.zeros_like(state), None, _RATES
    for _ in range(_ROUNDS):
        total, elbos = np.zeros_like(state), []
        for _ in range(_STEPS):
            if target.seconds_left <= 0:
                return best
            scale, signs = np.exp(state[1]), _signs(target.dimension, rng)
            values, gradients = target.log_density_gradient(state[0] + scale * signs)
            elbos.append(values.sum() / 2 + state[1].sum())
            if np.isfinite(elbos[-1]):
                ahead, behind = gradients * (scale / 2)
                gradient = np.array([ahead + behind, (ahead - behind) * signs[0] + 1]).clip(
                    -1e100, 1e100
                )
                square = gradient**2 if square is None else 0.9 * square + 0.1 * gradient**2
                momentum += 0.2 * (gradient / np.sqrt(square + 1e-2) - momentum)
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
        if (moved[0] / best.scale).max() < 1.5 and moved[1].max() < 0.4:
            break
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


def _signs(size: int, rng: np.random.Generator) -> Array:
    signs = np.sign(rng.random(size) - 0.5)
    return np.array([signs, -signs])
