"""The conditional layer: its drivers, and whether it stays."""

from collections.abc import Sequence

import numpy as np

from stanvi.errors import StanVIError
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.races import is_better
from stanvi.optimize.stopping import ROUGH
from stanvi.optimize.structure import growth

_MAX_DRIVERS, _MAX_NAMED, _MAX_COEFFICIENTS = 5, 12, 50_000  # the last is drivers times dimension
_WINDOWS = 12
# A driver's strength is the variance deficit that it explains. Under a Gaussian layer, the warp
# does for weaker ones. Curves are added for any that the lines leave.
WEAKEST_DRIVER, _WEAKEST_UNDER_LAYER, _WEAKEST_CURVE = 0.1, 0.4, 0.025


def converge_with_conditional_layer(ascent: Ascent) -> None:
    """On the drivers that the user named; or else on any that are found, if it gains."""
    given, member = ascent.settings.drivers, ascent.result
    named = [driver for driver in given or () if driver not in member.drivers]
    if len(named) > _MAX_NAMED:
        raise StanVIError(
            f"conditional names {len(named)} values that aren't all scales of the others, and at "
            f"most {_MAX_NAMED} such can be drivers; name the group-level scales, or single "
            "elements such as 'sigma[1]'"
        )
    if not member.layer and (named or given is None):
        # A layer would hide an improper posterior: it stalls where the copula alone runs away.
        misfit, plain = ascent.approach(ROUGH, _WINDOWS).misfit, ascent.result
        if named or len(
            misfit.drivers(1, _WEAKEST_UNDER_LAYER if plain.curvature else WEAKEST_DRIVER)
        ):
            _add_layer(ascent, named)
            ascent.converge()
            is_kept = named or is_better(ascent.target, ascent.result, plain, ascent.rng)
            ascent.target.note(
                f"Fitted a conditional layer, and {'kept' if is_kept else 'dropped'} it"
            )
            if is_kept:
                return
            ascent.restart(plain.inner)
    ascent.converge()


def _add_layer(ascent: Ascent, named: Sequence[int]) -> None:
    """Lines come first. They extrapolate safely while a driver's spread grows, whereas curves
    fitted to a narrow range would hold it there."""
    most = len(named) or min(_MAX_DRIVERS, max(1, _MAX_COEFFICIENTS // ascent.target.dimension))
    drivers = np.array(named or ascent.window.misfit.drivers(most, WEAKEST_DRIVER), dtype=int)
    ascent.restart(growth.with_layer(ascent.best, drivers))
    misfit = ascent.approach(ROUGH, _WINDOWS).misfit
    if len(misfit.drivers(1, _WEAKEST_CURVE)):
        # The first may have hidden others.
        drivers = misfit.drivers(most, WEAKEST_DRIVER, list(drivers))
        ascent.restart(growth.with_curves(ascent.best, drivers, ascent.rng))
