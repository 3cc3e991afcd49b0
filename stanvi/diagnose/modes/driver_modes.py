"""A second peak of the drivers' marginal, as where the data are all noise or nearly all signal.

Climbs of the joint density can't see one, since they all end in the funnel's neck.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.valleys import FRACTIONS, dips
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.optimize.curvature.driver_posterior import DriverPosterior
from stanvi.optimize.start.rounding import is_lost_in_rounding
from stanvi.target import Target

_MOST_SCANNED = 6  # drivers; those that bend the posterior most come first
_DISTANCES = np.array([[-1.0], [1.0]]) * np.linspace(0, 7.5, 6)  # on the log scale
_RISE, _NEGLIGIBLE = 0.5, 4.0  # in log density, and in log mass
_DRAWS = 100


def second_mode_draws(
    target: Target, layer: CurvatureLayer, draws: Array, rng: np.random.Generator
) -> Array | None:
    """Rough ones. Along each driver's axis it looks for a rise, and climbs from the highest."""
    if any(len(term.tabulated) for term in layer.terms):
        return None  # their tables hold only near the centre, and end in false valleys
    count, signs = len(layer.drivers), rng.choice([-1.0, 1.0], len(layer.others))
    marginal = DriverPosterior(target, layer, np.array([signs, -signs]))
    center, spread = np.median(draws[:, layer.drivers], axis=0), draws[:, layer.drivers].std(axis=0)
    rays = center + np.eye(count)[:_MOST_SCANNED, None, None] * _DISTANCES[..., None]
    log_densities = marginal.log_density(rays.reshape(-1, count)).reshape(rays.shape[:-1])
    rises = np.where(
        log_densities[..., 2:] > log_densities[..., 1:-1] + _RISE, log_densities[..., 2:], -np.inf
    )
    if (is_rise := rises > -np.inf).any():
        is_noise = is_lost_in_rounding(marginal, rays[..., 2:, :][is_rise])
        rises[is_rise] = np.where(is_noise, -np.inf, rises[is_rise])
    if rises.max() == -np.inf:
        return None
    foothill, root = (
        rays[..., 2:, :].reshape(-1, count)[rises.argmax()],
        np.diag(spread.clip(max=1)),
    )
    own, other = (marginal.nearest_peak(point, root) for point in (center, foothill))
    line = marginal.log_density(own.place + FRACTIONS * (other.place - own.place))
    wider = np.linalg.slogdet(other.root)[1] - np.linalg.slogdet(own.root)[1]
    has_mass = line[-1] + min(wider, 0) > line[0] - _NEGLIGIBLE
    if not (has_mass and dips(line)) or is_lost_in_rounding(marginal, other.place[None])[0]:
        return None
    inner = rng.standard_normal((_DRAWS, target.dimension))
    inner[:, layer.drivers] = other.place + inner[:, layer.drivers] @ other.root.T
    return layer.forward(inner)[0]
