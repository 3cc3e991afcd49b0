"""Proposals of a Gaussian layer, which is measured about a rough fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.proposal import Proposal
from stanvi.optimize.settings import LARGE, MEDIUM, SMALL, Location, Settings, Start
from stanvi.optimize.stopping import ROUGH
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.conditioning import WEAKEST_DRIVER
from stanvi.optimize.structure.drivers import find_drivers
from stanvi.optimize.structure.rank import SLIGHT, beyond_factors
from stanvi.optimize.window import HOPELESS, POOR
from stanvi.target import Halt, MeteredTarget

_OWN_SHARE = 0.1  # of a driver's sd that is not in the factors
# Where chains may take over: the gradients for a stage, and for measuring a large model's layer. A
# model that suits a layer seldom needs them. Each parameter adds one.
_STAGE_GRADIENTS, _LARGE_LAYER_GRADIENTS = 20_000, 6000
_MOST_CHEAP_DRIVERS = 64


def gaussian_layers(ascent: Ascent) -> Iterator[Proposal]:
    """If the posterior has drivers. A fit that may hand over to chains does so if none suits."""
    target, settings, size = ascent.target, ascent.settings, ascent.target.dimension
    if ascent.fixed and settings.hands_over and is_hopeless(ascent):
        if settings.is_patient:
            ascent.advance()  # the first window beneath a layer has yet to learn the skew
        if is_hopeless(ascent):
            raise Halt("handed_over")
    if _may_have_drivers(ascent):
        _allow(ascent, _LARGE_LAYER_GRADIENTS if size > LARGE else _STAGE_GRADIENTS)
        center, unit = _center_and_unit(ascent.best)
        with target.probing(center[None]):
            drivers = find_drivers(target, center, unit, ascent.rng, settings.drivers)
        target.note(f"Looked for drivers, and found {len(drivers)}")
        is_bent = settings.hands_over and len(drivers) > 0 and ascent.window.spread > POOR
        is_measurable = 0 < len(drivers) <= (_MOST_CHEAP_DRIVERS if is_bent else size)
        for kind in _kinds(size) if is_measurable else ():
            for proposal in _proposed(ascent, kind, drivers):
                yield proposal
                if is_bent and size > SMALL:
                    raise Halt("handed_over")
        if is_bent and size > SMALL:
            raise Halt("handed_over")
    _allow(ascent, _STAGE_GRADIENTS)


def sparse_layers(ascent: Ascent) -> Iterator[Proposal]:
    """An interpolated layer with no drivers, for what factors can't hold, such as a time series."""
    if ascent.settings.rank != "auto" or ascent.result.maps or growth.is_full(ascent.best):
        return
    size, misfit = ascent.target.dimension, ascent.window.misfit
    if size > MEDIUM and beyond_factors(ascent) > SLIGHT:
        # One Gaussian suits a bent posterior poorly, so that is left to full rank where it can be.
        is_bent = len(misfit.drivers(1, WEAKEST_DRIVER)) > 0
        if size > LARGE or not is_bent:
            yield from _proposed(ascent, "interpolated", np.zeros(0, dtype=int))


def measured(
    kind: str,
    target: MeteredTarget,
    center: Array,
    unit: Array,
    drivers: AnyArray,
    settings: Settings,
    rng: np.random.Generator,
) -> Location | None:
    # SciPy is slow to import.
    from stanvi.optimize.curvature.build import curvature_layer
    from stanvi.optimize.interpolation.build import interpolated_layer

    try:
        with target.probing(center[None]):
            if kind == "curvature":
                found = curvature_layer(target, center, unit, drivers, rng)
            else:
                zero_sums = np.array(settings.zero_sums, dtype=int).reshape(-1, 2)
                found = interpolated_layer(target, center, unit, drivers, rng, zero_sums)
    except np.linalg.LinAlgError:
        found = None
    target.note(f"{'Measured' if found else 'Could not measure'} the {kind} layer")
    return found


def member_under(found: Location, settings: Settings, full: bool) -> Member:
    """With that Gaussian for the drivers, and a standard one for the rest."""
    (layer, center, root, _), drivers, size = found, found.layer.drivers, len(found.center)
    location, scale = np.zeros(size), np.ones(size)
    location[drivers], scale[drivers] = center[drivers], np.linalg.norm(root, axis=1)
    loadings, specific = np.zeros((size, len(drivers))), np.ones(size)
    loadings[drivers] = np.linalg.qr(root.T).R.T / scale[drivers, None] * np.sqrt(1 - _OWN_SHARE**2)
    specific[drivers] = _OWN_SHARE
    copula = growth.from_start(Start(location, scale, 0.0), settings, False).copula
    member = Member(replace(copula, correlation=FactorCorrelation(loadings, specific)), (layer,))
    return growth.with_full_rank(member) if full else member


def _kinds(size: int) -> tuple[str, ...]:
    """With the likelier to suit first."""
    if size > LARGE:
        return "interpolated", "curvature"
    return ("curvature", "interpolated") if size > MEDIUM else ("curvature",)


def _proposed(ascent: Ascent, kind: str, drivers: AnyArray) -> Iterator[Proposal]:
    rough, settings = ascent.best, ascent.settings
    found = measured(kind, ascent.target, *_center_and_unit(rough), drivers, settings, ascent.rng)
    if found:
        _allow(ascent, _STAGE_GRADIENTS)
        member = member_under(found, settings, growth.is_full(rough))
        yield Proposal(f"the {kind} layer", member, windows=1)


def _may_have_drivers(ascent: Ascent) -> bool:
    settings, start = ascent.settings, ascent.start
    if ascent.result.maps or settings.drivers == () or isinstance(settings.rank, int):
        return False
    is_laplace = start is not None and start.root is not None  # and so is nearly right already
    misfit = (ascent.approach(ROUGH, windows=2) if is_laplace else ascent.window).misfit
    is_bent = bool(settings.drivers) or len(misfit.drivers(1, WEAKEST_DRIVER)) > 0
    found = is_bent or (not is_laplace and misfit.missing_correlation() > SLIGHT)
    ascent.target.note(f"Took the first steps, which show {'' if found else 'no '}drivers")
    return found


def is_hopeless(ascent: Ascent) -> bool:
    """Beyond a medium size, chains that learn their own maps cost less than chains under a layer.
    So there it is enough that the fit can't become good, unless the fit itself is wanted."""
    is_dear = ascent.target.dimension > MEDIUM and not ascent.settings.is_patient
    return ascent.window.spread > (POOR if is_dear else HOPELESS) and not ascent.is_large_and_near


def _allow(ascent: Ascent, gradients: int) -> None:
    if ascent.settings.hands_over:
        target = ascent.target
        target.halt_if_expired()
        target.allowance = target.gradient_evaluations + gradients + target.dimension


def _center_and_unit(rough: Member) -> tuple[Array, Array]:
    """The locations, and the conditional sds."""
    margins, correlation = rough.copula.margins, rough.copula.correlation
    return margins.location, margins.scale / np.sqrt(correlation.precision_diagonal)
