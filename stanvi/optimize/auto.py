"""The default optimiser: a start, then the curvature layer if the posterior has drivers, and then
the rank and the conditional layer, each as needed."""

import math
from contextlib import suppress

import numpy as np

from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.interpolation.layer import InterpolatedLayer
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.settings import Ending, Halt, Outcome, Settings, Start
from stanvi.optimize.start.search import SMALL, find_starts
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.conditioning import (
    FINE,
    ROUGH,
    WEAKEST_DRIVER,
    gains,
    settle_with_layer,
)
from stanvi.optimize.structure.rank import SLIGHT, choose_structure, grow_to_rank
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.weights.calibration import calibrated
from stanvi.optimize.weights.widening import widened

_STRONG_DRIVER = 0.4  # under the curvature layer, whose warp does for weaker ones
_LOOSE_SPREAD = 0.5  # of the log weights: below it, they have little to correct
_USELESS_SPREAD = 4.0
_POOR_SPREAD = 1.7  # of the log weights: beyond it, q may do better without the curvature layer


def optimize(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome:
    starts, member = list[Start](), settings.resume
    if member is None:
        starts = find_starts(target, rng, settings.inits)
        full = settings.rank == "full" or (settings.rank == "auto" and target.dimension <= SMALL)
        member = growth.from_start(starts[0], settings, full)
    run = _Run(target, member, settings, rng)
    ending: Ending = "converged"
    try:
        run.to_the_end(regular=bool(starts) and starts[0].root is not None)
    except Halt as halt:
        ending = halt.ending
    except KeyboardInterrupt:
        ending = "interrupted"
    except np.linalg.LinAlgError:  # a correlation too near one to grow the structure on
        ending = "unstable"
    best = _padded(run.ascent.result, settings)
    if best.curvature and ending == "converged":
        is_large = isinstance(best.curvature, InterpolatedLayer)
        if not is_large or _LOOSE_SPREAD < run.ascent.window.spread < _USELESS_SPREAD:
            best = calibrated(target, best, rng)
    elif best.layer and ending == "converged" and run.ascent.window.spread > _LOOSE_SPREAD:
        best = widened(target, best, rng)
    return Outcome(best, ending, np.array(run.ascent.trace), run.ascent.restless, starts)


class _Run:
    """`ascent` is the one to return, should the run be cut short."""

    def __init__(
        self, target: MeteredTarget, member: Member, settings: Settings, rng: np.random.Generator
    ) -> None:
        self._target, self._settings, self._rng = target, settings, rng
        self.ascent = Ascent(target, member, settings, rng)

    def to_the_end(self, regular: bool) -> None:
        """A `regular` start is a mode around which the posterior is roughly Gaussian."""
        plain = self.ascent
        plain.survey()
        if not (self._wants_curvature(regular) and self._settle_with_curvature()):
            self._settle(plain)
        elif (
            self.ascent.window.spread > _POOR_SPREAD
            and not self._settings.drivers
            and not isinstance(self.ascent.curvature, InterpolatedLayer)
        ):
            self._race(plain)

    def _race(self, plain: Ascent) -> None:
        """The family without the layer gets as many gradients again, and wins a tie."""
        target, finished = self._target, False
        plain.most_gradients = 2 * target.gradient_evaluations
        with suppress(Halt, np.linalg.LinAlgError):
            self._settle(plain)
            finished = True
        if not (target.expiry or gains(target, self.ascent.result, plain.result, self._rng)):
            self.ascent, plain.most_gradients = plain, math.inf
            if not finished:
                self._settle(plain)

    def _wants_curvature(self, regular: bool) -> bool:
        settings, member = self._settings, self.ascent.result
        if (
            member.layer
            or member.curvature
            or settings.drivers == ()
            or isinstance(settings.rank, int)
        ):
            return False
        misfit = (self.ascent.approach(ROUGH, windows=2) if regular else self.ascent.window).misfit
        bent = bool(settings.drivers) or len(misfit.drivers(1, WEAKEST_DRIVER)) > 0
        return bent or (not regular and misfit.missing_correlation() > SLIGHT)

    def _settle_with_curvature(self) -> bool:
        """False, with `ascent` as it was, unless the layer can be read and gains."""
        from stanvi.optimize.structure.layering import layered_members  # SciPy is slow to import

        plain, target = self.ascent, self._target
        try:
            for member in layered_members(target, plain.best, self._settings, self._rng):
                curved = Ascent(target, member, self._settings, self._rng, plain.trace)
                window = curved.survey()
                gain, wider = window.elbo - plain.window.elbo, window.spread - plain.window.spread
                if gain > max(wider, 0) - 1 - 3 * min(window.error, 1):
                    self.ascent = curved
                    self._settle(curved)
                    return True
        except Halt as halt:
            if halt.ending not in ("unstable", "runaway"):
                raise
        except np.linalg.LinAlgError:
            pass
        self.ascent = plain
        return False

    def _settle(self, ascent: Ascent) -> None:
        target, settings, rng, member = self._target, self._settings, self._rng, ascent.result
        if isinstance(member.curvature, InterpolatedLayer):
            ascent.settle(FINE)
            return
        if not (isinstance(member.copula.correlation, FullCorrelation) or member.layer):
            if isinstance(settings.rank, int):
                grow_to_rank(ascent, ascent.window, settings.rank)
            else:
                choose_structure(ascent, ascent.window, target, rng)
        named, bare = settings.drivers or (), bool(member.layer) or settings.drivers == ()
        if member.curvature and not bare:
            named = tuple(driver for driver in named if driver not in member.drivers)
            misfit = ascent.approach(ROUGH, windows=12, patient=True).misfit
            bare = not named and (
                bool(settings.drivers) or not len(misfit.drivers(1, _STRONG_DRIVER))
            )
        if bare:
            ascent.settle(FINE)
        else:
            settle_with_layer(ascent, target, named, rng)


def _padded(member: Member, settings: Settings) -> Member:
    """A fit that was cut short still has the rank that was asked for."""
    correlation = member.copula.correlation
    if not (isinstance(correlation, FactorCorrelation) and isinstance(settings.rank, int)):
        return member
    return growth.with_factors(member, np.arange(correlation.rank, settings.rank))
