"""The SGA loop: windows of steps, rollback when one goes wrong, and the rule for stopping."""

import math
from collections import deque

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Noise
from stanvi.family.correlation import FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize.averaging import Average
from stanvi.optimize.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.misfit import pairs_to_keep
from stanvi.optimize.settings import Ending, Settings
from stanvi.optimize.step import Stepper
from stanvi.optimize.stopping import StoppingRule
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.window import Window, summarize

_MAX_STEPS = 4000
_MAX_PAIRS = 128
_MAX_BATCH_ELEMENTS = 1_000_000
_LONG_WINDOW = 60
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
        self._rollbacks = 0
        self._pairs = 8
        self._widest: Array | None = None
        self._baseline: Window | None = None  # the last good window, whatever its structure
        self.restart(member)

    def restart(self, member: Member) -> None:
        """Goes on from another member, whose structure may differ."""
        self.best = self._member = member
        self._stepper = Stepper(member)
        self._window: Window | None = None
        self._moved = np.inf  # in the last window that settled
        copula, size = member.copula, member.copula.dimension
        full = isinstance(copula.correlation, FullCorrelation)
        self._rate = (0.5 if full or member.layer else 0.35) / 1.5**self._rollbacks
        # A step's noise grows with the number of coefficients that each coordinate has.
        needed = 8 + (size // 5 if full else (copula.correlation.noise_dimension - size) // 3)
        needed += len(member.layer.features.levels) // 2 if member.layer else 0
        needed *= 2 if member.layer and not full else 1  # which also spreads a step's fixed cost
        self._most_pairs = max(4, min(_MAX_PAIRS, _MAX_BATCH_ELEMENTS // (2 * size)))
        self._pairs = min(max(needed, self._pairs // 2), self._most_pairs)
        self._steps = 10
        self._profile_noise: Noise = mirrored_noise(
            copula, min(64, 2 * self._most_pairs), self._rng
        )

    def survey(self) -> Window:
        """One good window, however far from converged."""
        while (window := self._run_window()) is None or self._worsened(window):
            self._roll_back()
        last = self._window
        if last and window.elbo < last.elbo - 3 * np.hypot(window.error, last.error):
            self._rate = max(self._rate / 1.3, _SLOWEST)
        self.best, self._window, self._baseline = window.average, window, window
        if self._widest is None:
            self._widest = np.minimum(_RUNAWAY, _RUNAWAY_GROWTH * window.deviations)
        if (reach := window.deviations / self._widest).max() > 1:
            self.restless = int(reach.argmax())
            raise Halt("runaway")
        if ending := self._limit():  # a window cut short must not pass for a quiet one
            raise Halt(ending)
        return window

    def approach(self, tolerance: float, windows: int) -> Window:
        """Gets near the optimum, or gives up after a few windows: the structure may yet change."""
        if self._window and self._moved < 0.75 * tolerance:
            return self._window
        return self._run(StoppingRule(self._window or self.survey(), tolerance, False), windows)

    def settle(self, tolerance: float) -> Window:
        return self._run(StoppingRule(self._window or self.survey(), tolerance, True), math.inf)

    def _run(self, rule: StoppingRule, windows: float) -> Window:
        """Movement that keeps its direction gets more steps. Movement that doesn't is noise, and
        gets larger batches."""
        while True:
            windows -= 1
            window = self.survey()
            reading = rule.read(window, self._target.gradient_evaluations, self._steps)
            self.restless = reading.restless
            if reading.settled or windows == 0:
                self._moved = reading.moved if reading.settled else np.inf
                return window
            if reading.rising or (reading.onward and self._steps < _LONG_WINDOW):
                self._steps = max(self._steps, min(int(self._steps * 1.25), _LONG_WINDOW))
            elif self._pairs < self._most_pairs:
                self._pairs = min(2 * self._pairs, self._most_pairs)
            else:
                self._rate, self._steps = self._rate / 1.5, min(int(self._steps * 1.5), 200)

    def _run_window(self) -> Window | None:
        """None if the iterates broke down."""
        average, log_weights = Average(), []
        kept = -(-pairs_to_keep(self._target.dimension) // self._pairs)
        recent: deque[tuple[Array, Array]] = deque(maxlen=min(kept, (self._steps + 1) // 2))
        if ending := self._limit():
            raise Halt(ending)
        try:
            for step in range(self._steps):
                if step and self._limit():
                    break
                if step % 20 == 0:
                    self._stepper.refresh(self._member, self._rng)
                noise = mirrored_noise(self._member.copula, self._pairs, self._rng)
                batch = evaluate_batch(self._target, self._member, noise)
                self._member = self._stepper.step(self._member, batch, self._rate)
                average.add(self._member)
                log_weights.append(batch.log_weights)
                recent.append((batch.path.psi, batch.residual))
                self._record(batch.log_weights)
                if _collapsed(log_weights[0], batch.log_weights):
                    return None
            return summarize(average.member(), np.array(log_weights), recent, self._profile_noise)
        except np.linalg.LinAlgError:
            return None

    def _record(self, log_weights: Array) -> None:
        accepted = log_weights[log_weights > -np.inf]
        share = len(accepted) / len(log_weights)
        self.trace.append(
            float(accepted.sum() / len(accepted) + np.log(share)) if share else np.nan
        )
        self._settings.report(len(self.trace), self.trace[-1])

    def _limit(self) -> Ending | None:
        if self._target.seconds_left <= 0:
            return "interrupted" if self._target.interrupted else "timeout"
        if len(self.trace) >= (self._settings.max_steps or _MAX_STEPS):
            return "max_steps"
        return None

    def _worsened(self, window: Window) -> bool:
        last = self._baseline
        if last is None:
            return False
        # A new structure begins with smaller batches and more to learn, so with more noise.
        slack = 1 if self._window else 3
        return window.elbo < last.elbo - slack * (1 + 4 * last.error + last.spread)

    def _roll_back(self) -> None:
        self._rollbacks += 1
        if self._rollbacks > _MAX_ROLLBACKS:
            raise Halt("unstable")
        self._member, self._stepper = self.best, Stepper(self.best)
        self._rate /= 1.5
        self._pairs = min(self._pairs * 3 // 2, self._most_pairs)


def _collapsed(first: Array, latest: Array) -> bool:
    """Whether most of a batch lies far below anything in the window's first one."""
    first, latest = first[first > -np.inf], latest[latest > -np.inf]
    if len(first) < 4 or len(latest) < 4:
        return False
    return bool(np.sort(latest)[len(latest) // 2] < first.min() - 20 - 10 * np.ptp(first))
