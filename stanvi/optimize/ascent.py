"""The SGA loop: windows of steps until they settle, and rollback when one goes wrong."""

import math

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.optimize.averaging import leapt, moved_along
from stanvi.optimize.iterates import Iterates
from stanvi.optimize.pacing import Pace
from stanvi.optimize.settings import Ending, Halt, Settings
from stanvi.optimize.steps.batch import mirrored_noise
from stanvi.optimize.steps.frame import Frame, frame_for
from stanvi.optimize.stopping import Progress, Reading
from stanvi.optimize.target import MeteredTarget, seen_through
from stanvi.optimize.window import Window

_MAX_STEPS = 4000
_STEEP = 0.2  # a window's gain in the ELBO
_CALM = 0.15  # its movement, in standard deviations
_MAX_ROLLBACKS = 10
_RUNAWAY, _RUNAWAY_GROWTH = 1e30, 1e13  # a spread, and its growth since the first window


class Ascent:
    """`result` is always fit to be returned. It ends with the first member's curvature layer, if
    any, which no step changes, and begins with `best`: the last good window's averaged iterate."""

    def __init__(
        self,
        target: MeteredTarget,
        member: Member,
        settings: Settings,
        rng: np.random.Generator,
        trace: list[float] | None = None,
    ) -> None:
        """It adds each step's ELBO to the `trace` of any earlier ascent."""
        self.best, self.curvature = member.inner, member.curvature
        self.trace = [] if trace is None else trace
        self.most_gradients = math.inf  # of the target's in all
        self.restless: int | None = None
        self._target, self._settings, self._rng = target, settings, rng
        self._rollbacks = 0
        self._pace = Pace(member, 0, 0)
        self._widest: Array | None = None
        self._baseline: Window | None = None  # the last good window, whatever its structure
        self.restart(self.best)

    @property
    def result(self) -> Member:
        return self.best._replace(curvature=self.curvature)

    @property
    def window(self) -> Window:
        """The last good one."""
        assert self._baseline
        return self._baseline

    def restart(self, member: Member) -> None:
        """Goes on from another member, whose structure may differ."""
        self._pace = Pace(member, self._rollbacks, self._pace.pairs)
        self._window: Window | None = None
        self._reading: Reading | None = None
        self._progress: Progress | None = None
        if self._baseline and member.copula is self.best.copula:
            self._progress = Progress(self._baseline, same_structure=False)
        else:  # windows can be compared only on the same noise
            pairs = min(64, 2 * self._pace.most_pairs)
            self._profile = mirrored_noise(member.copula, pairs, self._rng)
        self.best, self._iterates = member, Iterates(member, self._profile, self._rng)

    def survey(self) -> Window:
        """One good window, however far from converged."""
        while (window := self._run_window()) is None or self._worsened(window):
            self._roll_back()
        last = self._window
        if last and window.elbo < last.elbo - 3 * np.hypot(window.error, last.error):
            self._pace.after_decline()
        self.best, self._window, self._baseline = window.average, window, window
        if self._widest is None:
            self._widest = np.minimum(_RUNAWAY, _RUNAWAY_GROWTH * window.deviations)
        if (reach := window.deviations / self._widest).max() > 1:
            self.restless = int(reach.argmax())
            raise Halt("runaway")
        if ending := self._limit():  # a window cut short must not pass for a quiet one
            raise Halt(ending)
        if self._progress:
            gradients = self._target.gradient_evaluations
            self._reading = self._progress.read(window, gradients, self._pace.steps)
            self.restless = self._reading.restless
        else:
            self._progress = Progress(window)
        return window

    def approach(self, tolerance: float, windows: int, patient: bool = False) -> Window:
        """Gets near the optimum, or gives up after a few windows: the structure may yet change.

        If `patient`, one quiet window doesn't end a climb, and steep ones aren't counted.
        """
        if self._window and self._reading and self._reading.is_settled(0.75 * tolerance, False):
            return self._window
        while True:
            last, window, reading = self._compare()
            if reading.is_settled(tolerance, False) and not (patient and reading.climbing):
                return window
            has_leapt = self._leap(last, reading)
            windows -= not (patient and reading.gain > reading.noise + _STEEP)
            if windows == 0:
                return window
            if not has_leapt:
                self._pace.work_harder(reading.is_rising(tolerance), reading.onward)

    def settle(self, tolerance: float) -> None:
        if self._reading:
            self._pace.widen_to(self._reading.pairs_needed)
        while True:
            last, window, reading = self._compare()
            if reading.is_settled(tolerance, True) and not reading.climbing:
                break
            if not self._leap(last, reading):
                self._pace.work_harder(reading.is_rising(tolerance), reading.onward)
        if not reading.onward:  # the last two windows differ by noise, so both count
            share = last.draws / (last.draws + window.draws)
            self.best = moved_along(self.best, self.best, last.average, share)

    def _compare(self) -> tuple[Window, Window, Reading]:
        """Runs a window, and returns it between the one before and the reading of the two."""
        last, window = self._window or self.survey(), self.survey()
        assert self._reading
        return last, window, self._reading

    def _leap(self, last: Window, reading: Reading) -> bool:
        """Along a steady drift; but not with a layer, whose valleys are too curved."""
        latest = self._iterates.latest
        if latest.layer or not reading.leap:
            return False
        self._iterates.latest = leapt(latest, last.average, self.best, reading.leap)
        return True

    def _run_window(self) -> Window | None:
        if ending := self._limit():
            raise Halt(ending)
        target, iterates = seen_through(self._target, self.curvature), self._iterates
        calm = self._reading is not None and self._reading.moved < _CALM
        try:
            # Whatever made a window go wrong, it shall not be rounding the next time.
            frame = Frame(target) if self._rollbacks else frame_for(target, iterates.latest)
            return iterates.run_window(frame, self._pace, calm, self._record)
        except np.linalg.LinAlgError:
            return None

    def _record(self, elbo: float) -> bool:
        self.trace.append(elbo)
        self._settings.report(len(self.trace), elbo)
        return not self._limit()

    def _limit(self) -> Ending | None:
        enough = len(self.trace) >= (self._settings.max_steps or _MAX_STEPS)
        enough |= self._target.gradient_evaluations > self.most_gradients
        return self._target.expiry or ("max_steps" if enough else None)

    def _worsened(self, window: Window) -> bool:
        last = self._baseline
        if last is None:
            return False
        if window.accepted_share < last.accepted_share / 2:  # the few that are left may look fine
            return True
        # A new structure begins with smaller batches and more to learn, so with more noise.
        slack = 1 if self._window else 3
        return window.elbo < last.elbo - slack * (1 + 4 * last.error + last.spread)

    def _roll_back(self) -> None:
        self._rollbacks += 1
        if self._rollbacks > _MAX_ROLLBACKS:
            raise Halt("unstable")
        self._iterates = Iterates(self.best, self._profile, self._rng)
        self._pace.after_rollback()
