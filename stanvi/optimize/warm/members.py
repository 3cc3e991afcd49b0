"""First members for a refit, with those that reuse the most first."""

from collections.abc import Iterator

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.member import Member
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.structure.growth import is_full
from stanvi.optimize.structure.layering import measured, member_under
from stanvi.optimize.warm.earlier import Earlier
from stanvi.target import MeteredTarget

_UNIT_DRAWS, _PAIRS, _SD_PER_DEVIATION = 32, 8, 1.48


def warm_members(
    target: MeteredTarget,
    earlier: Earlier,
    draws: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> Iterator[Member]:
    """`draws` are the earlier fit's. No member has its warp, which steps would only undo."""
    inner, layer, center = earlier.inner(), earlier.member.gaussian_layer, np.median(draws, axis=0)
    if layer is None:
        yield inner
        return
    drivers = earlier.places(layer.drivers)
    if earlier.is_aligned and not isinstance(layer, CurvatureLayer):
        yield inner.beneath(layer)  # which is dear to measure, and may still do
    # A new group may have a scale of its own, as each coefficient has under a horseshoe.
    added = np.flatnonzero(earlier.is_new & np.isin(earlier.sources, layer.drivers))
    drivers, unit = np.append(drivers, added), _unit(target, draws[:_UNIT_DRAWS])
    kind = "curvature" if isinstance(layer, CurvatureLayer) else "interpolated"
    found = measured(kind, target, center, unit, drivers, settings, rng)
    if found and len(found.layer.drivers) == len(drivers):
        yield inner.beneath(found.layer)
    elif found:
        yield member_under(found, settings, is_full(inner))


def start_among(target: MeteredTarget, draws: Array, rng: np.random.Generator) -> Start:
    """What a cold fit would have begun with here. Other starts are judged by its ELBO."""
    center, unit = np.median(draws, axis=0), _unit(target, draws[:_UNIT_DRAWS])
    steps = unit * rng.choice([-1.0, 1.0], (_PAIRS, len(unit)))
    log_densities = target.log_density(center + np.vstack([steps, -steps]))
    return Start(center, unit, float(np.median(log_densities) + np.log(unit).sum()))


def _unit(target: MeteredTarget, draws: Array) -> Array:
    """Rough conditional standard deviations."""
    gradients = target.log_density_gradient(draws)[1]
    deviation = np.median(np.abs(gradients - np.median(gradients, axis=0)), axis=0)
    return np.where(deviation > 0, 1 / (_SD_PER_DEVIATION * deviation), 1)
