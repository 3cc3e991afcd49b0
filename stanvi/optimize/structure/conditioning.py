"""Proposals of the conditional layer, on the drivers that the user named or on any that show."""

from collections.abc import Iterator

import numpy as np

from stanvi.errors import StanVIError
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.proposal import Proposal
from stanvi.optimize.stopping import ROUGH, SETTLING_WINDOWS
from stanvi.optimize.structure import growth

_MAX_DRIVERS, _MAX_NAMED, _MAX_COEFFICIENTS = 5, 12, 50_000  # the last is drivers times dimension
WEAKEST_DRIVER = 0.1  # a driver's strength is the variance deficit that it explains
_WEAKEST_CURVE = 0.025  # curves are added for any strength that the lines leave
_LEAK = 0.05  # a share of the draws


def conditional_layers(ascent: Ascent) -> Iterator[Proposal]:
    """Lines come first. They extrapolate safely while a driver's spread grows, whereas curves
    fitted to a narrow range would hold it there."""
    given, layer = ascent.settings.drivers, ascent.best.conditional
    named = [driver for driver in given or () if driver not in ascent.result.drivers]
    if len(named) > _MAX_NAMED:
        raise StanVIError(
            f"conditional names {len(named)} values that aren't all scales of the others, and at "
            f"most {_MAX_NAMED} such can be drivers; name the group-level scales, or single "
            "elements such as 'sigma[1]'"
        )
    # Beneath another layer it mends the bulk of a bent ridge, and so hides the ridge's far end.
    is_free = given is None and not ascent.result.drivers
    is_wanted = not layer.curved if layer else named or is_free
    if not is_wanted or (ascent.is_large_and_near and not named):
        return
    # A layer would hide an improper posterior: it stalls where the copula alone runs away.
    misfit = ascent.approach(ROUGH, SETTLING_WINDOWS).misfit
    most = 0 if given else min(_MAX_DRIVERS, max(1, _MAX_COEFFICIENTS // ascent.target.dimension))
    if layer and len(misfit.drivers(1, _WEAKEST_CURVE)):
        drivers = misfit.drivers(most, WEAKEST_DRIVER, list(layer.drivers))  # it may hide others
        yield Proposal("curves to it", growth.with_curves(ascent.best, drivers, ascent.rng))
    elif not layer and (named or len(misfit.drivers(1, WEAKEST_DRIVER))):
        drivers = np.array(named or misfit.drivers(most, WEAKEST_DRIVER), dtype=int)
        ascent.before_conditional = None if named else ascent.window
        yield Proposal("a conditional layer", growth.with_layer(ascent.best, drivers))


def drop_if_leaking(ascent: Ascent) -> None:
    """Neither gradients nor the ELBO show a wall, and the layer can carry q's mass across one.

    So can further steps, so q goes back to where it had settled before the layer.
    """
    before = ascent.before_conditional
    if before and ascent.window.accepted_share < before.accepted_share - _LEAK:
        ascent.target.note("Dropped the conditional layer, as more of its draws were rejected")
        ascent.restart(before.average)
