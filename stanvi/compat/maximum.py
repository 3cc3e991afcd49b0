"""The maximum of a log density, to the last digits that can be had, and the Hessian there."""

import math
import time
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.linalg.lbfgs import Waypoint, climb, evaluate
from stanvi.linalg.lockstep import together
from stanvi.target import MeteredTarget, Target

_MAGNIFIED = 1e8  # a fit's climb stops at gains of 0.01, which are then gains of 1e-10
_DENSE, _ROUGH = 500, 200  # up to so many parameters, BFGS takes over after so many iterations
_ROUNDS, _ITERATIONS, _HALVINGS = 10, 10_000, 60
_NUDGE, _FLATTEST = 0.01 * _MAGNIFIED**0.5, 1e-10  # the first is 0.01 standard deviations
_SUFFICIENT, _CURVED = 1e-4, 0.5  # Wolfe's two constants
_NO_GAIN, _PATIENCE = 1e-8 * _MAGNIFIED, 50  # in a round, or in so many iterations
_ROUNDING, _NEAR_A_BOUND = 1e-11, 5  # a share of the log density, and an unconstrained value
_PROMISES = 1e-3 * _MAGNIFIED * 0.1 ** np.arange(20)
_FIRST_WIDTH, _WIDTH, _PASSES = 1e-5, 1e-3, 3  # the second is in conditional standard deviations


class Ascent(NamedTuple):
    points: Array  # some on the way, from the first to the highest
    converged: bool


def maximize(
    density: Target, adjusted: Target, start: Array, timeout: float | None, rng: np.random.Generator
) -> Ascent:
    """`adjusted` is the density with its Jacobian. Raises TimeoutError.

    Without that, a scale can run to zero and stay there, though the density is higher elsewhere.
    So a climb that may have ended on a bound is tried again from the adjusted density's maximum.
    """
    deadline = time.monotonic() + (timeout or math.inf)
    direct = _ascend(density, start, deadline, rng)
    if density is adjusted or np.abs(direct.points[-1]).max() < _NEAR_A_BOUND:
        return direct
    if not (inside := _ascend(adjusted, start, deadline, rng)).converged:
        return direct
    other = _ascend(density, inside.points[-1], deadline, rng)
    first, second = density.log_density(np.array([direct.points[-1], other.points[-1]]))
    return other if (other.converged, second) > (direct.converged, first) else direct


def _ascend(density: Target, start: Array, deadline: float, rng: np.random.Generator) -> Ascent:
    """Starts afresh beside where it stops, until that gains nothing."""
    target = MeteredTarget(_Magnified(density), deadline - time.monotonic())
    is_small = len(start) <= _DENSE
    (first,) = evaluate(target, start[None], np.full(len(start), _MAGNIFIED**-0.5))
    path, converged = _lbfgs(target, first, _ROUGH if is_small else _ITERATIONS), False
    for _ in range(_ROUNDS):
        top, noise = path[-1], rng.standard_normal(len(start))
        if not is_small:
            end = _lbfgs(target, _beside(target, top, top.scale * noise), _ITERATIONS)[-1]
        elif (root := _root_of_inverse(density, top.point)) is not None:
            top = top._replace(scale=np.linalg.norm(root, axis=1))
            end = _bfgs(target, _beside(target, top, root @ noise), root @ root.T)
        else:
            break
        if target.expiry:
            raise TimeoutError("no maximum was reached within the timeout")
        if end.log_density > top.log_density:
            path.append(end)
        if end.log_density - top.log_density < _NO_GAIN + _ROUNDING * abs(top.log_density):
            converged = _levels_off(target, path[-1])
            break
    return Ascent(np.array([each.point for each in path]), converged)


def hessian_at(density: Target, point: Array) -> Array:
    """By central differences. Each pass takes its widths from the curvatures of the last."""
    widths = _FIRST_WIDTH * (1 + np.abs(point))
    for _ in range(_PASSES):
        widths = (point + widths) - point
        above, below = (
            MeteredTarget(density).log_density_gradient(point + sign * np.diag(widths))[1]
            for sign in (1, -1)
        )
        hessian = (above - below) / (2 * widths[:, None])
        widths = _WIDTH * np.minimum(np.abs(hessian.diagonal()) ** -0.5, 1 + np.abs(point))
    return (hessian + hessian.T) / 2


class _Magnified:
    def __init__(self, target: Target) -> None:
        self._target, self.dimension = target, target.dimension

    def log_density(self, points: Array) -> Array:
        return _MAGNIFIED * self._target.log_density(points)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._target.log_density_gradient(points)
        return _MAGNIFIED * values, _MAGNIFIED * gradients


def _lbfgs(target: MeteredTarget, here: Waypoint, iterations: int) -> list[Waypoint]:
    return together(target, [climb(target, here, iterations)])[0]


def _beside(target: MeteredTarget, top: Waypoint, offset: Array) -> Waypoint:
    """Exactly on a kink, the gradient misleads."""
    (there,) = evaluate(target, top.point[None] + _NUDGE * offset, top.scale)
    return there if there.log_density > -np.inf else top


def _root_of_inverse(density: Target, point: Array) -> Array | None:
    """Of the magnified Hessian, made definite. None where the peak is narrower than rounding."""
    hessian = hessian_at(density, point)
    if not np.isfinite(hessian).all():
        return None
    unit = np.maximum(np.abs(hessian.diagonal()), _FLATTEST) ** -0.5
    curvatures, axes = np.linalg.eigh(unit[:, None] * hessian * unit)
    return unit[:, None] * axes / np.sqrt(_MAGNIFIED * np.maximum(np.abs(curvatures), _FLATTEST))


def _bfgs(target: MeteredTarget, here: Waypoint, inverse: Array) -> Waypoint:
    """L-BFGS stalls at kinks, such as those of a Laplace prior, and so does SciPy's BFGS.

    With the whole matrix and a weak Wolfe search it follows them (Lewis & Overton 2013).
    """
    log_densities = [here.log_density]
    while len(log_densities) < _ITERATIONS and not target.expiry:
        there = _bisection(target, here, inverse @ here.gradient)
        move, change = there.point - here.point, here.gradient - there.gradient
        here, curvature = there, move @ change
        log_densities.append(here.log_density)
        is_stalled = (
            len(log_densities) > _PATIENCE
            and log_densities[-1] - log_densities[-_PATIENCE] < _NO_GAIN
        )
        if is_stalled or not curvature > 0:
            break
        pull = inverse @ change / curvature
        half = np.outer(move, (1 + change @ pull) / (2 * curvature) * move - pull)
        inverse += half + half.T
    return here


def _bisection(target: MeteredTarget, here: Waypoint, direction: Array) -> Waypoint:
    """A point that meets the weak Wolfe conditions, or else the best that was seen."""
    slope, best = here.gradient @ direction, here
    short, length, long = 0.0, 1.0, math.inf
    for _ in range(_HALVINGS if slope > 0 else 0):
        (trial,) = evaluate(target, (here.point + length * direction)[None], here.scale)
        if not trial.log_density - here.log_density > _SUFFICIENT * length * slope:
            long = length
        elif trial.gradient @ direction > _CURVED * slope:
            short, best = length, trial
        else:
            return trial
        length = min(2 * length, (short + long) / 2)
    return best


def _levels_off(target: MeteredTarget, top: Waypoint) -> bool:
    """Whether the slope halves before it has promised any gain to speak of.

    Where a density is unbounded, only rounding or overflow stops the climb, and it doesn't.
    """
    direction = top.gradient * top.scale**2
    if (slope := top.gradient @ direction) == 0:
        return True
    values, gradients = target.log_density_gradient(
        top.point + np.outer(_PROMISES / slope, direction)
    )
    return bool(np.any(np.isfinite(values) & (gradients @ direction < slope / 2)))
