"""From a rough fit to members with a Gaussian layer, from which the ascent goes on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize.curvature.build import curvature_layer
from stanvi.optimize.interpolation.build import interpolated_layer
from stanvi.optimize.settings import LARGE, Location, Settings, Start
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.drivers import find_drivers
from stanvi.target import MeteredTarget

_FEWEST_INTERPOLATED = 300  # with fewer, full rank holds what isn't sparse
_OWN_SHARE = 0.1  # of a driver's sd that is not in the factors


def candidate_drivers(
    target: MeteredTarget, rough: Member, settings: Settings, rng: np.random.Generator
) -> AnyArray:
    return find_drivers(target, *_center_and_unit(rough), rng, settings.drivers)


def layered_members(
    target: MeteredTarget,
    rough: Member,
    drivers: AnyArray,
    settings: Settings,
    rng: np.random.Generator,
) -> Iterator[Member]:
    """One for each kind of layer that can be built, with the likelier to suit first."""
    copula, (center, unit) = rough.copula, _center_and_unit(rough)
    builders: list[tuple[str, Callable[..., Location | None]]] = [("curvature", curvature_layer)]
    if target.dimension > _FEWEST_INTERPOLATED:
        zero_sums = np.array(settings.zero_sums, dtype=int).reshape(-1, 2)
        interpolated = partial(interpolated_layer, zero_sums=zero_sums)
        builders.insert(target.dimension <= LARGE, ("interpolated", interpolated))
    for name, build in builders:
        found = build(target, center, unit, drivers, rng)
        target.note(f"{'Measured' if found else 'Could not measure'} the {name} layer")
        if found:
            yield member_under(found, settings, isinstance(copula.correlation, FullCorrelation))


def _center_and_unit(rough: Member) -> tuple[Array, Array]:
    """The locations, and the conditional sds."""
    margins, correlation = rough.copula.margins, rough.copula.correlation
    return margins.location, margins.scale / np.sqrt(correlation.precision_diagonal)


def member_under(found: Location, settings: Settings, full: bool) -> Member:
    """With that Gaussian for the drivers, and a standard one for the rest."""
    (layer, center, root, _), drivers, size = found, found.layer.drivers, len(found.center)
    location, scale = np.zeros(size), np.ones(size)
    location[drivers], scale[drivers] = center[drivers], np.linalg.norm(root, axis=1)
    loadings, specific = np.zeros((size, len(drivers))), np.ones(size)
    loadings[drivers] = np.linalg.qr(root.T).R.T / scale[drivers, None] * np.sqrt(1 - _OWN_SHARE**2)
    specific[drivers] = _OWN_SHARE
    copula = growth.from_start(Start(location, scale, 0.0), settings, False).copula
    member = Member(replace(copula, correlation=FactorCorrelation(loadings, specific)), None, layer)
    return growth.with_full_rank(member) if full else member
