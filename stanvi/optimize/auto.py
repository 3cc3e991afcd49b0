"""The default optimiser: a start, then the rank, then the conditional layer, each as needed."""

import numpy as np

from stanvi._typing import AnyArray
from stanvi.family.correlation import FactorCorrelation, FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize import growth
from stanvi.optimize.ascent import Ascent, Halt
from stanvi.optimize.settings import Ending, Outcome, Settings
from stanvi.optimize.start import SMALL, find_starts
from stanvi.optimize.structure import choose_structure, grow_to_rank
from stanvi.optimize.target import MeteredTarget

_ROUGH, _CLOSER, _FINE = 0.3, 0.2, 0.04  # tolerances, in standard deviations
_MAX_DRIVERS = 5
_WEAKEST_DRIVER = 0.1


def optimize(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome:
    starts, member = [], settings.resume
    if member is None:
        starts = find_starts(target, rng, settings.inits)
        full = settings.rank == "full" or (settings.rank == "auto" and target.dimension <= SMALL)
        member = growth.from_start(starts[0], settings, full)
    ascent = Ascent(target, member, settings, rng)
    ending: Ending = "converged"
    try:
        window = ascent.survey()
        if not (isinstance(member.copula.correlation, FullCorrelation) or member.layer):
            if isinstance(settings.rank, int):
                grow_to_rank(ascent, window, settings.rank)
            else:
                choose_structure(ascent, window, target, rng)
        if member.layer or settings.drivers == ():
            ascent.settle(_FINE)
        else:
            _add_layer(ascent, target, settings, rng)
    except Halt as halt:
        ending = halt.ending
    except KeyboardInterrupt:
        ending = "interrupted"
    except np.linalg.LinAlgError:  # a correlation too near one to grow the structure on
        ending = "unstable"
    return Outcome(
        _padded(ascent.best, settings), ending, np.array(ascent.trace), ascent.restless, starts
    )


def _padded(member: Member, settings: Settings) -> Member:
    """A fit that was cut short still has the rank that was asked for."""
    correlation = member.copula.correlation
    if not (isinstance(correlation, FactorCorrelation) and isinstance(settings.rank, int)):
        return member
    return growth.with_factors(member, np.arange(correlation.rank, settings.rank))


def _add_layer(
    ascent: Ascent, target: MeteredTarget, settings: Settings, rng: np.random.Generator
) -> None:
    # A layer would hide an improper posterior: it stalls where the copula alone runs away.
    window = ascent.approach(_ROUGH, windows=12, patient=True)
    plain = ascent.best
    most = len(settings.drivers or ()) or min(_MAX_DRIVERS, max(1, 50_000 // target.dimension))
    drivers = np.array(settings.drivers or window.misfit.drivers(most, _WEAKEST_DRIVER), dtype=int)
    if len(drivers):
        layered, curved = growth.with_layer(plain, drivers), True
        if not window.misfit.is_mostly_curved(drivers[0]):
            # Lines come first. They extrapolate safely while a driver's spread grows, whereas
            # curves fitted to a narrow range would hold it there.
            ascent.restart(layered)
            spread, window = window.spread, ascent.approach(_CLOSER, windows=12, patient=True)
            if window.spread < 0.55 * spread:  # lines may be all that it needs
                window = ascent.approach(_FINE, windows=20)
            layered, curved = ascent.best, len(window.misfit.drivers(1, _WEAKEST_DRIVER / 4)) > 0
            drivers = window.misfit.drivers(most, _WEAKEST_DRIVER, list(drivers))
        if curved:
            _add_curves(ascent, layered, drivers, most, rng)
        ascent.settle(_FINE)
        if settings.drivers or _gains(target, ascent.best, plain, rng):
            return
        ascent.restart(plain)
    ascent.settle(_FINE)


def _add_curves(
    ascent: Ascent, member: Member, drivers: AnyArray, most: int, rng: np.random.Generator
) -> None:
    """And up to `most` drivers: those that the first ones hid show once these are fitted."""
    ascent.restart(growth.with_curvature(member, drivers, rng))
    for _ in range(2):
        if len(drivers) == most:
            return
        misfit, count = ascent.approach(_ROUGH, windows=3).misfit, len(drivers)
        drivers = misfit.drivers(most, 1.5 * _WEAKEST_DRIVER, list(drivers))
        if len(drivers) == count:
            return
        ascent.restart(growth.with_curvature(ascent.best, drivers, rng))


def _gains(target: MeteredTarget, new: Member, old: Member, rng: np.random.Generator) -> bool:
    """Whether the ELBO is higher by two standard errors, comparing the two on the same noise."""
    differences = np.empty(0)
    while len(differences) < 4000:
        noise = old.copula.noise(min(max(64, len(differences)), 250, 4 * old.chunk_rows), rng)
        (theta, log_q), (old_theta, old_log_q) = new.draw(noise), old.draw(noise)
        change = target.log_density(theta) - log_q - (target.log_density(old_theta) - old_log_q)
        differences = np.append(differences, np.nan_to_num(change, posinf=1.0, neginf=-1.0))
        score = differences.mean() / (differences.std() + 1e-300) * len(differences) ** 0.5
        clear = 3 if len(differences) >= 250 else 4 if len(differences) >= 64 else np.inf
        if abs(score) > clear or target.seconds_left <= 0:
            break
    return bool(score > 2)
