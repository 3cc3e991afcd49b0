"""When to stop: the ELBO no longer rises, and no margin moves.

Nothing here is relative to the ELBO's value, which has an arbitrary constant in it. The margins
matter because a scale can drift by a third of its sd for a gain that the ELBO's noise hides.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.window import Window

_PATIENCE = 50_000  # gradients of a small model
_SLOW_DEFICIT, _HOPELESS_DEFICIT = 0.1, 1.5


class Reading(NamedTuple):
    settled: bool
    rising: bool
    onward: bool  # the largest movement continues the last one
    restless: int
    moved: float


class StoppingRule:
    def __init__(self, first: Window, tolerance: float, confirm: bool) -> None:
        """`tolerance` is in standard deviations. With `confirm`, a q that still misses something,
        and so has slow directions, must be quiet over two windows."""
        self._last, self._tolerance, self._confirm = first, tolerance, confirm
        self._change: Array | None = None
        self._deficit = 3.0
        self._highest, self._stalls = first.elbo, 0

    def read(self, window: Window, gradients: int, steps: int) -> Reading:
        last, size = self._last, len(window.means)
        shift = (window.means - last.means) / (1.25 * window.deviations)
        change = np.concatenate([shift, np.log(window.deviations / last.deviations)])
        worst = int(np.abs(change).argmax())
        # The least so far: more than that is the iterates' noise, and no reason to ask for less.
        self._deficit = deficit = min(self._deficit, float(window.misfit.variance_deficit().max()))
        allowed = self._allowed(window, deficit, min(1.0, gradients * (1 + size / 300) / _PATIENCE))
        # Among thousands of poorly matched margins, a few always move.
        excused = int(len(change) * deficit / 1000)
        moved = np.sort(np.abs(change))[-1 - excused]
        onward = self._change is None or self._change[worst] / change[worst] > 0.3
        quiet = moved < allowed * (0.5 if onward and steps < 30 else 1)
        if self._confirm and _SLOW_DEFICIT < deficit < _HOPELESS_DEFICIT:
            both = np.abs(change + (np.inf if self._change is None else self._change))
            quiet = quiet and np.sort(both)[-1 - excused] < 1.3 * allowed
        rising = window.elbo - last.elbo > 2 * np.hypot(window.error, last.error) + allowed / 2
        # Where q can be exact, the ELBO hardly shows its last errors, but the weights do.
        rising = rising or 0.1 < window.spread < 0.7 * last.spread
        self._last, self._change = window, change
        return Reading(
            bool(quiet and not rising), bool(rising), bool(onward), worst % size, float(moved)
        )

    def _allowed(self, window: Window, deficit: float, impatience: float) -> float:
        """The tolerance loosens as work mounts up: where q is further than that from the posterior
        anyway, and where it wanders along a ridge on which the ELBO is level."""
        gained = window.elbo > self._highest + 3 * window.error + 0.05
        self._highest, self._stalls = (
            max(self._highest, window.elbo),
            0 if gained else self._stalls + 1,
        )
        allowed = self._tolerance + (0.06 + 0.04 * deficit) * deficit * impatience
        return allowed * (1 + 0.5 * impatience**2) ** max(self._stalls - 1, 0)
