"""The default optimiser: a start, then the rank, then the conditional layer, each as needed."""

import numpy as np

from stanvi.family.correlation import FactorCorrelation
from stanvi.family.member import Member
from stanvi.optimize import growth
from stanvi.optimize.ascent import Ascent, Halt
from stanvi.optimize.settings import Ending, Outcome, Settings
from stanvi.optimize.start import SMALL, find_starts
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.window import Window

_ROUGH, _FINE = 0.2, 0.04  # tolerances, in standard deviations
_FACTORS_AT_ONCE, _MAX_FACTORS = 16, 32
_MAX_AUTO_FULL = 1100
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
        if isinstance(member.copula.correlation, FactorCorrelation) and not member.layer:
            window = _choose_rank(ascent, window, settings)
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


def _choose_rank(ascent: Ascent, window: Window, settings: Settings) -> Window:
    size = ascent.best.copula.dimension
    most = min(settings.rank, size) if isinstance(settings.rank, int) else _MAX_FACTORS
    while True:
        correlation = ascent.best.copula.correlation
        assert isinstance(correlation, FactorCorrelation)
        room, missing = most - correlation.rank, window.misfit.missing_correlation()
        coupling = window.misfit.unexplained_coupling()
        coupling[correlation.specific**2 * correlation.precision_diagonal < 0.3] = 0  # has a factor
        if settings.rank == "auto":
            # Far too much for a few factors, or else more than they have managed to take up.
            if size <= _MAX_AUTO_FULL and missing > (
                0.2 + size / 400 if correlation.rank else size / 5
            ):
                ascent.restart(growth.with_full_rank(ascent.best))
                return ascent.survey()
            strong = int(np.count_nonzero(coupling > max(0.03, 2 * float(np.median(coupling)))))
            enough = correlation.rank and missing < 0.3
            room = 0 if enough else min(room, _FACTORS_AT_ONCE, max(strong, 4))
        if room <= 0:
            return window
        ascent.restart(growth.with_factors(ascent.best, np.argsort(-coupling)[:room]))
        window = ascent.approach(1.5 * _ROUGH, windows=6)


def _add_layer(
    ascent: Ascent, target: MeteredTarget, settings: Settings, rng: np.random.Generator
) -> None:
    window = ascent.approach(_ROUGH, windows=12)
    plain = ascent.best
    most = min(_MAX_DRIVERS, max(1, 50_000 // target.dimension))
    drivers = np.array(settings.drivers or window.misfit.drivers(most, _WEAKEST_DRIVER), dtype=int)
    if len(drivers):
        layered, curved = growth.with_layer(plain, drivers), True
        if not window.misfit.is_mostly_curved(drivers[0]):
            # Lines come first. They extrapolate safely while a driver's spread grows, whereas
            # curves fitted to a narrow range would hold it there.
            ascent.restart(layered)
            spread, window = window.spread, ascent.approach(_ROUGH, windows=12)
            if window.spread < 0.55 * spread:  # lines may be all that it needs
                window = ascent.approach(_FINE, windows=20)
            layered, curved = ascent.best, len(window.misfit.drivers(1, _WEAKEST_DRIVER / 4)) > 0
            if not settings.drivers:
                drivers = window.misfit.drivers(most, _WEAKEST_DRIVER, list(drivers))
        if curved:
            ascent.restart(growth.with_curvature(layered, drivers, rng))
        ascent.settle(_FINE)
        if settings.drivers or _gains(target, ascent.best, plain, rng):
            return
        ascent.restart(plain)
    ascent.settle(_FINE)


def _gains(target: MeteredTarget, new: Member, old: Member, rng: np.random.Generator) -> bool:
    """Whether the ELBO is higher by two standard errors, comparing the two on the same noise."""
    differences = np.empty(0)
    while len(differences) < 4000:
        noise = old.copula.noise(min(250, 4 * old.chunk_rows), rng)
        (theta, log_q), (old_theta, old_log_q) = new.draw(noise), old.draw(noise)
        change = target.log_density(theta) - log_q - (target.log_density(old_theta) - old_log_q)
        differences = np.append(differences, np.nan_to_num(change, posinf=1.0, neginf=-1.0))
        score = differences.mean() / (differences.std() + 1e-300) * len(differences) ** 0.5
        if (len(differences) >= 250 and abs(score) > 3) or target.seconds_left <= 0:
            break
    return bool(score > 2)
