"""Stochastic gradient ascent: windows of steps until they settle, and rollback if one diverges."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.base import PulledBack
from stanvi.family.member import Member
from stanvi.optimize.iterates import Iterates
from stanvi.optimize.schedule import Schedule
from stanvi.optimize.settings import LARGE, Settings, Start
from stanvi.optimize.steps.batch import mirrored_noise
from stanvi.optimize.stopping import FINE, ROUGH, Monitor, Progress
from stanvi.optimize.window import Window
from stanvi.target import Ending, Halt, MeteredTarget

_MAX_STEPS = 4000
_PROFILE_PAIRS = 64  # of the draws on which windows' margins are compared
_ALREADY_NEAR = 0.75  # of a tolerance: a last window within it spares `approach` another

# Rollback: a window has diverged if its ELBO falls by one, a spread and so many standard errors; or
# if the model accepts only this share of what it did, as the few draws that are left may look fine.
_FALL_ERRORS, _LEAST_ACCEPTED, _MAX_ROLLBACKS = 4, 0.5, 10

# Runaway: an improper posterior shows as a spread of this size, or with this growth.
_RUNAWAY, _RUNAWAY_GROWTH = 1e30, 1e13


class Ascent:
    """`result` is always fit to be returned. It is `best`, the last good window's averaged
    iterate, beneath the first member's fixed maps."""

    def __init__(
        self,
        target: MeteredTarget,
        member: Member,
        settings: Settings,
        rng: np.random.Generator,
        trace: list[float] | None = None,
        start: Start | None = None,
    ) -> None:
        """It adds each step's ELBO to the `trace` of any earlier ascent. A `start` is the one that
        the member was made from."""
        self.target, self.settings, self.rng, self.start = target, settings, rng, start
        self.best, self.fixed = member.inner, member.fixed
        self.trace = [] if trace is None else trace
        self.moving_most: int | None = None
        self.is_on_trust = False  # it took the lead with a lower ELBO
        self.before_conditional: Window | None = None  # if that layer was not asked for
        self._rollbacks = self._draws = 0
        self._widest: Array | None = None
        self._window: Window | None = None
        self.restart(self.best)

    @property
    def result(self) -> Member:
        return self.best.beneath(*self.fixed)

    @property
    def window(self) -> Window:
        """The last good one, whatever its structure."""
        assert self._window
        return self._window

    @property
    def is_large_and_near(self) -> bool:
        """Its log weights spread by the sum of thousands of slight misfits, and so say little."""
        is_large = bool(self.fixed and self.result.drivers) and self.target.dimension > LARGE
        return is_large and self.window.misfit.variance_deficit().max() < 1

    def another(self, member: Member) -> "Ascent":
        return Ascent(self.target, member, self.settings, self.rng, self.trace)

    def restart(self, member: Member) -> None:
        """Goes on from another member, whose structure may differ."""
        self._schedule = Schedule(member, self._rollbacks)
        self._monitor: Monitor | None = None
        self._progress: Progress | None = None
        pairs = min(_PROFILE_PAIRS, 2 * self._schedule.most_pairs)
        self._profile = mirrored_noise(member.copula, pairs, self.rng)
        self.best, self._iterates = member, Iterates(member, self._profile, self.rng)

    def begin(self) -> Window:
        """Takes a first window, unless it has one."""
        return self._window or self.advance()

    def advance(self) -> Window:
        """By one good window, however far that is from converged."""
        while (window := self._run_window()) is None or self._has_diverged(window):
            self._roll_back()
        self.best, self._window, self._draws = window.average, window, self._draws + window.draws
        self._check_for_runaway(window)
        if ending := self._limit():  # a window cut short must not pass for a quiet one
            raise Halt(ending)
        if self._monitor is None:
            self._monitor = Monitor(window, self._draws)
        else:
            gradients = self.target.gradient_evaluations
            self._progress = self._monitor.read(window, self._draws, gradients)
            self.moving_most = self._progress.coordinate
        return window

    def approach(self, tolerance: float, windows: int) -> Window:
        """Gets near the optimum, or gives up after a few windows: the structure may yet change."""
        if self._progress and self._progress.is_near(_ALREADY_NEAR * tolerance):
            return self.window
        while not (progress := self._next_progress()).is_near(tolerance) and (
            windows := windows - 1
        ):
            self._schedule.after_unsettled(progress.is_rising(tolerance), progress.is_drifting)
        return self.window

    def converge(self) -> None:
        while True:
            progress = self._next_progress()
            if not progress.has_converged:
                self._schedule.after_unsettled(progress.is_rising(FINE), progress.is_drifting)
            elif progress.moved > ROUGH and self._schedule.may_grow_batches:
                # Only loosening let it pass, and noise alone can hold an ELBO level far too low.
                self._schedule.after_unsettled(is_rising=False, is_drifting=False)
            else:
                return

    def _next_progress(self) -> Progress:
        if self._monitor is None:
            self.advance()
        self.advance()
        assert self._progress
        return self._progress

    def _run_window(self) -> Window | None:
        if ending := self._limit():
            raise Halt(ending)
        target = PulledBack(self.target, self.fixed)
        try:
            return self._iterates.run_window(target, self._schedule, self._record)
        except np.linalg.LinAlgError:
            return None

    def _record(self, elbo: float) -> bool:
        self.trace.append(elbo)
        self.settings.report(len(self.trace), elbo)
        return not self._limit()

    def _limit(self) -> Ending | None:
        enough = len(self.trace) >= (self.settings.max_steps or _MAX_STEPS)
        return self.target.expiry or ("max_steps" if enough else None)

    def _has_diverged(self, window: Window) -> bool:
        if (last := self._window) is None:
            return False
        is_rejected = window.accepted_share < _LEAST_ACCEPTED * last.accepted_share
        return is_rejected or window.elbo < last.elbo - 1 - last.spread - _FALL_ERRORS * last.error

    def _roll_back(self) -> None:
        self._rollbacks += 1
        if self._rollbacks > _MAX_ROLLBACKS:
            raise Halt("unstable")
        self._iterates = Iterates(self.best, self._profile, self.rng)
        self._schedule.after_rollback()

    def _check_for_runaway(self, window: Window) -> None:
        if self._widest is None:
            self._widest = np.minimum(_RUNAWAY, _RUNAWAY_GROWTH * window.deviations)
        if (reach := window.deviations / self._widest).max() > 1:
            self.moving_most = int(reach.argmax())
            raise Halt("runaway")
