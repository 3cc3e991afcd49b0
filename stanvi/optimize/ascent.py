"""The SGA loop: windows of steps, rollback when one goes wrong, and the rule for stopping."""

import math
from collections import deque

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.optimize.averaging import Average, leapt, moved_along
from stanvi.optimize.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.frame import Frame, frame_for
from stanvi.optimize.misfit import pairs_to_keep
from stanvi.optimize.pacing import first_pairs, first_rate, most_pairs
from stanvi.optimize.settings import Ending, Settings
from stanvi.optimize.step import Stepper
from stanvi.optimize.stopping import Progress, Reading
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.window import Window, summarize

_MAX_STEPS = 4000
_LONG_WINDOW = 60
_METRIC_STEPS = 20
_STEEP = 0.2
_SLOWEST = 0.02
_MAX_ROLLBACKS = 10
_RUNAWAY, _RUNAWAY_GROWTH = 1e30, 1e13  # a spread, and its growth since the first window


class Halt(Exception):
    """The ascent must end before it has converged."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Ascent:
    """`best` is always fit to be returned: the averaged iterate of the last good window."""

    def __init__(
        self, target: MeteredTarget, member: Member, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.trace: list[float] = []
        self.restless: int | None = None
        self._target, self._settings, self._rng = target, settings, rng
        self._rollbacks, self._retrying = 0, False
        self._pairs, self._draws = 8, 0
        self._widest: Array | None = None
        self._baseline: Window | None = None  # the last good window, whatever its structure
        self._frame = Frame
        self.best = member
        self.restart(member)

    def restart(self, member: Member) -> None:
        """Goes on from another member, whose structure may differ."""
        same_copula = self._baseline is not None and member.copula is self.best.copula
        self.best = self._member = member
        self._stepper = Stepper(member)
        self._window: Window | None = None
        self._reading: Reading | None = None
        copula = member.copula
        self._rate = first_rate(member) / 1.5**self._rollbacks
        self._most_pairs = most_pairs(member)
        self._pairs = min(max(first_pairs(member), self._pairs // 2), self._most_pairs)
        self._steps = 10
        if same_copula and self._baseline:  # the next window can be compared with the last
            self._progress: Progress | None = Progress(self._baseline, same_structure=False)
        else:
            self._progress = None
            self._profile_noise = mirrored_noise(copula, min(64, 2 * self._most_pairs), self._rng)

    def survey(self) -> Window:
        """One good window, however far from converged."""
        while (window := self._run_window()) is None or self._worsened(window):
            self._roll_back()
        last = self._window
        if last and window.elbo < last.elbo - 3 * np.hypot(window.error, last.error):
            self._rate = max(self._rate / 1.3, _SLOWEST)
        self.best, self._window, self._baseline = window.average, window, window
        self._draws = self._steps * self._pairs
        if self._widest is None:
            self._widest = np.minimum(_RUNAWAY, _RUNAWAY_GROWTH * window.deviations)
        if (reach := window.deviations / self._widest).max() > 1:
            self.restless = int(reach.argmax())
            raise Halt("runaway")
        if ending := self._limit():  # a window cut short must not pass for a quiet one
            raise Halt(ending)
        if self._progress:
            self._reading = self._progress.read(
                window, self._target.gradient_evaluations, self._steps
            )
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
        return self._run(tolerance, False, windows, patient)

    def settle(self, tolerance: float) -> Window:
        if self._reading:
            self._pairs = min(max(self._pairs, self._reading.pairs_needed), self._most_pairs)
        return self._run(tolerance, True, math.inf)

    def _run(
        self, tolerance: float, confirm: bool, windows: float, patient: bool = False
    ) -> Window:
        """Movement that keeps its direction gets a leap or more steps. Movement that doesn't is
        noise, and gets larger batches."""
        while True:
            last, draws = self._window, self._draws
            window, reading = self.survey(), self._reading
            if last is None or reading is None:
                continue
            windows -= not (patient and reading.gain > reading.noise + _STEEP)
            climbing = reading.climbing and (confirm or patient)
            if reading.is_settled(tolerance, confirm) and not climbing:
                if confirm and not reading.onward:
                    share = draws / (draws + self._draws)
                    self.best = moved_along(self.best, self.best, last.average, share)
                return window
            leap = 0 if self._member.layer else reading.leap  # a layer's valley is too curved
            if leap:
                self._member = leapt(self._member, last.average, self.best, leap)
            if windows == 0:
                return window
            if not leap:
                self._work_harder(reading.is_rising(tolerance), reading.onward)

    def _work_harder(self, rising: bool, onward: bool) -> None:
        if rising or (onward and self._steps < _LONG_WINDOW):
            self._steps = max(self._steps, min(int(self._steps * 1.25), _LONG_WINDOW))
        elif self._pairs < self._most_pairs:
            self._pairs = min(2 * self._pairs, self._most_pairs)
        else:
            self._rate, self._steps = self._rate / 1.5, min(int(self._steps * 1.5), 200)

    def _run_window(self) -> Window | None:
        """None if the iterates broke down."""
        average, log_weights, floor = Average(), [], -math.inf
        kept = -(-pairs_to_keep(self._target.dimension) // self._pairs)
        recent: deque[tuple[Array, Array]] = deque(maxlen=min(kept, (self._steps + 1) // 2))
        if ending := self._limit():
            raise Halt(ending)
        try:
            # Whatever made a window go wrong, it shall not be rounding the next time.
            frame = Frame(self._target) if self._retrying else frame_for(self._target, self._member)
            member = frame.enter(self._member)
            # The last window's metrics still serve, if they are in nearly the same units.
            calm = self._reading is not None and self._reading.moved < 0.15
            calm, self._frame = calm and type(frame) is self._frame, type(frame)
            for step in range(self._steps):
                if step and self._limit():
                    break
                if self._stepper.age >= _METRIC_STEPS or not (step or calm):
                    self._stepper.refresh(member, self._rng)
                noise = mirrored_noise(member.copula, self._pairs, self._rng)
                batch = evaluate_batch(frame, member, noise)
                member = self._stepper.step(member, batch, self._rate)
                average.add(member)
                log_weights.append(batch.log_weights)
                recent.append((batch.path.psi, batch.residual))
                self._record(batch.log_weights)
                if not step:
                    floor = _far_below(batch.log_weights)
                elif self.trace[-1] < floor and _mostly_below(batch.log_weights, floor):
                    return None
            self._member = frame.leave(member)
            return summarize(
                frame, average.member(), np.array(log_weights), recent, self._profile_noise
            )
        except np.linalg.LinAlgError:
            return None

    def _record(self, log_weights: Array) -> None:
        accepted = log_weights[log_weights > -np.inf]
        share = len(accepted) / len(log_weights)
        elbo = float(accepted.sum()) / len(accepted) + math.log(share) if share else math.nan
        self.trace.append(elbo)
        self._settings.report(len(self.trace), self.trace[-1])

    def _limit(self) -> Ending | None:
        enough = len(self.trace) >= (self._settings.max_steps or _MAX_STEPS)
        return self._target.expiry or ("max_steps" if enough else None)

    def _worsened(self, window: Window) -> bool:
        last = self._baseline
        if last is None:
            return False
        # A new structure begins with smaller batches and more to learn, so with more noise.
        slack = 1 if self._window else 3
        return window.elbo < last.elbo - slack * (1 + 4 * last.error + last.spread)

    def _roll_back(self) -> None:
        self._rollbacks, self._retrying = self._rollbacks + 1, True
        if self._rollbacks > _MAX_ROLLBACKS:
            raise Halt("unstable")
        self._member, self._stepper = self.best, Stepper(self.best)
        self._rate /= 1.5
        self._pairs = min(self._pairs * 3 // 2, self._most_pairs)


def _far_below(log_weights: Array) -> float:
    """A level that later batches of the window reach only if the iterates have collapsed."""
    accepted = log_weights[log_weights > -np.inf]
    return float(accepted.min() - 20 - 10 * np.ptp(accepted)) if len(accepted) >= 4 else -math.inf


def _mostly_below(log_weights: Array, floor: float) -> bool:
    accepted = log_weights[log_weights > -np.inf]
    return len(accepted) >= 4 and 2 * int(np.count_nonzero(accepted < floor)) > len(accepted)
