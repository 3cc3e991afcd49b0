"""Newton's method from the top of a climb, for the Gaussian that fits a mode."""

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.settings import Start
from stanvi.optimize.start.climb import Waypoint
from stanvi.target import MeteredTarget

_ITERATIONS = 12
_WIDTH = 0.05  # of the differences, in standard deviations
_LENGTHS, _SHRINK, _HUGE = 0.25 ** np.arange(6), 10, 1e100
_CURVATURES = 1e-3, 1e6  # the least and the most that one iteration believes, once whitened
_ARRIVED = 0.1  # a squared Newton step
# Of the log density one sd away, in all and for each coordinate: beyond it, a neck.
_MISFIT = 2, 0.2


def laplace_start(
    target: MeteredTarget, summit: Waypoint, rng: np.random.Generator
) -> Start | None:
    """None unless the posterior is roughly Gaussian for a standard deviation around a mode.

    Each Hessian is differenced in the basis that the last one whitened, so no scale and no
    correlation is too extreme for it.
    """
    point, log_density, gradient = summit.point, summit.log_density, summit.gradient
    root = np.diag(summit.scale)
    for _ in range(_ITERATIONS):
        values, gradients = target.log_density_gradient(point + _WIDTH * root.T)
        hessian = (gradient - gradients) @ root / _WIDTH
        if target.seconds_left <= 0:
            return None
        if not (np.isfinite(values).all() and np.abs(hessian).max() < _HUGE):
            root = root / _SHRINK
            continue
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = root @ axes / np.sqrt(np.clip(np.abs(curvatures), *_CURVATURES))
        newton = gradient @ root
        if curvatures[0] > 0.5 and curvatures[-1] < 2 and newton @ newton < _ARRIVED:
            return _checked(target, point, log_density, root, rng)
        for length in _LENGTHS:
            trial = point + length * (root @ newton)
            values, gradients = target.log_density_gradient(trial[None])
            if values[0] > log_density:
                point, log_density, gradient = trial, float(values[0]), gradients[0]
                break
    return None


def _checked(
    target: MeteredTarget, point: Array, log_density: float, root: Array, rng: np.random.Generator
) -> Start | None:
    size = len(point)
    signs = rng.integers(0, 2, (4, size)) * 2.0 - 1
    values = target.log_density(point + np.vstack([signs, -signs]) @ root.T)
    if not np.abs(log_density - size / 2 - values).max() < _MISFIT[0] + _MISFIT[1] * size:
        return None
    scale = np.linalg.norm(root, axis=1)
    upper = np.linalg.qr((root / scale[:, None]).T).R
    lower = upper.T * np.sign(upper.diagonal())
    elbo = float(values.mean() + np.log(scale * lower.diagonal()).sum())
    return Start(point, scale, elbo, lower) if np.isfinite(elbo) else None
