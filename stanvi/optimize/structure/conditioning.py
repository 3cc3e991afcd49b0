"""The conditional layer: its drivers, lines before curves, and whether it stays."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.structure import growth
from stanvi.optimize.target import MeteredTarget

ROUGH, _CLOSER, FINE = 0.3, 0.2, 0.04  # tolerances, in standard deviations
_MAX_DRIVERS, _MAX_NAMED = 5, 12
WEAKEST_DRIVER = 0.1


def settle_with_layer(
    ascent: Ascent, target: MeteredTarget, named: Sequence[int], rng: np.random.Generator
) -> None:
    """On the `named` drivers, or else on those that are found, if it gains."""
    if len(named) > _MAX_NAMED:
        raise StanVIError(
            f"conditional names {len(named)} values that aren't all scales of the others, and at "
            f"most {_MAX_NAMED} such can be drivers; name the group-level scales, or single "
            "elements such as 'sigma[1]'"
        )
    # A layer would hide an improper posterior: it stalls where the copula alone runs away.
    window = ascent.approach(ROUGH, windows=12, patient=True)
    plain = ascent.result
    most = len(named) or min(_MAX_DRIVERS, max(1, 50_000 // target.dimension))
    drivers = np.array(named or window.misfit.drivers(most, WEAKEST_DRIVER), dtype=int)
    if len(drivers):
        layered, curved = growth.with_layer(plain.inner, drivers), True
        if not window.misfit.is_mostly_curved(drivers[0]):
            # Lines come first. They extrapolate safely while a driver's spread grows, whereas
            # curves fitted to a narrow range would hold it there.
            ascent.restart(layered)
            spread, window = window.spread, ascent.approach(_CLOSER, windows=12, patient=True)
            if window.spread < 0.55 * spread:  # lines may be all that it needs
                window = ascent.approach(FINE, windows=20)
            layered, curved = ascent.best, len(window.misfit.drivers(1, WEAKEST_DRIVER / 4)) > 0
            drivers = window.misfit.drivers(most, WEAKEST_DRIVER, list(drivers))
        if curved:
            _add_curves(ascent, layered, drivers, most, rng)
        ascent.settle(FINE)
        if named or gains(target, ascent.result, plain, rng):
            return
        ascent.restart(plain.inner)
    ascent.settle(FINE)


def _add_curves(
    ascent: Ascent, member: Member, drivers: AnyArray, most: int, rng: np.random.Generator
) -> None:
    """And up to `most` drivers: those that the first ones hid show once these are fitted."""
    ascent.restart(growth.with_curvature(member, drivers, rng))
    for _ in range(2):
        if len(drivers) == most:
            return
        misfit, count = ascent.approach(ROUGH, windows=3).misfit, len(drivers)
        drivers = misfit.drivers(most, 1.5 * WEAKEST_DRIVER, list(drivers))
        if len(drivers) == count:
            return
        ascent.restart(growth.with_curvature(ascent.best, drivers, rng))


def gains(target: MeteredTarget, new: Member, old: Member, rng: np.random.Generator) -> bool:
    """Whether the ELBO is higher by two standard errors, on the same noise if both can use it."""
    shared = new.copula.correlation.noise_dimension == old.copula.correlation.noise_dimension
    differences = np.empty(0)
    while len(differences) < 4000:
        size = min(max(64, len(differences)), 250, 4 * old.chunk_rows)
        noise = old.copula.noise(size, rng)
        theta, log_q = new.draw(noise if shared else new.copula.noise(size, rng))
        old_theta, old_log_q = old.draw(noise)
        change = target.log_density(theta) - log_q - (target.log_density(old_theta) - old_log_q)
        differences = np.append(differences, np.nan_to_num(change, posinf=1.0, neginf=-1.0))
        score = differences.mean() / (differences.std() + 1e-300) * len(differences) ** 0.5
        clear = 3 if len(differences) >= 250 else 4 if len(differences) >= 64 else np.inf
        if abs(score) > clear or target.seconds_left <= 0:
            break
    return bool(score > 2)
