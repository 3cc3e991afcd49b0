"""Newton's method from the top of a climb, for the Gaussian that fits a mode."""

import numpy as np

from stanvi._typing import Array
from stanvi.linalg.lbfgs import Waypoint
from stanvi.linalg.newton import Peak, Quadratic, by_gradients, newton
from stanvi.optimize.settings import Start
from stanvi.target import MeteredTarget

_WIDTH, _ARRIVED = 0.05, 0.1  # of the differences, in sds; and a squared Newton step
# Of the log density one sd away, in all and for each coordinate: beyond it, a neck.
_MISFIT = 2, 0.2


def laplace_start(
    target: MeteredTarget, summit: Waypoint, rng: np.random.Generator
) -> Start | None:
    """None unless the posterior is roughly Gaussian for a standard deviation around a mode."""

    def expand(point: Array, root: Array) -> Quadratic[Array] | None:
        return None if target.expiry else by_gradients(target, _WIDTH, point, root)

    point, root, is_reached = newton(expand, Peak(summit.point, np.diag(summit.scale)), _ARRIVED)
    if not is_reached:
        return None
    size, log_density = len(point), target.log_density(point[None])[0]
    signs = rng.integers(0, 2, (4, size)) * 2.0 - 1
    values = target.log_density(point + np.vstack([signs, -signs]) @ root.T)
    if not np.abs(log_density - size / 2 - values).max() < _MISFIT[0] + _MISFIT[1] * size:
        return None
    scale = np.linalg.norm(root, axis=1)
    upper = np.linalg.qr((root / scale[:, None]).T).R
    lower = upper.T * np.sign(upper.diagonal())
    elbo = float(values.mean() + np.log(scale * lower.diagonal()).sum())
    return Start(point, scale, elbo, lower) if np.isfinite(elbo) else None
