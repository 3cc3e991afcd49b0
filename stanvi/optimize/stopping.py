"""When to stop: the ELBO no longer rises, and no margin moves.

Nothing here is relative to the ELBO's value, which has an arbitrary constant in it. The margins
matter because a scale can drift by a third of its sd for a gain that the ELBO's noise hides.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.window import Window

_PATIENCE = 1.6e6  # gradients, each weighted by roughly its dimension
_SLOW_DEFICIT, _HOPELESS_DEFICIT = 0.1, 1.5


class Reading(NamedTuple):
    """How a window differs from the one before. Movements are in standard deviations."""

    moved: float
    moved_twice: float  # since the window before that
    restless: int
    onward: bool  # the largest movement continues the last one
    gain: float  # of the ELBO
    noise: float  # two standard errors of that, and what is too little to work on for
    climbing: bool  # the ELBO is materially higher than two windows ago, be that noise or not
    sharpening: bool  # where q can be exact, the weights show errors that the ELBO hardly does
    deficit: float  # how far q is from the posterior, by the least of the windows' estimates
    impatience: float  # from 0 to 1
    stalls: int  # windows since the ELBO last reached a new height
    short: bool  # whether the window had few steps

    def is_rising(self, tolerance: float) -> bool:
        return self.sharpening or self.gain > self.noise + self._allowed(min(tolerance, 0.2)) / 2

    def is_settled(self, tolerance: float, confirm: bool) -> bool:
        """With `confirm`, a q that still misses something, and so has slow directions, must be
        quiet over two windows."""
        allowed = self._allowed(tolerance)
        # Movement that turns back is noise, of which the two windows' average has half.
        if self.onward:
            quiet = self.moved < allowed * (0.5 if self.short else 1)
        else:
            quiet = self.moved < allowed * (1.7 if confirm else 1)
        if self.deficit * self.impatience > _HOPELESS_DEFICIT:
            quiet = quiet or self.stalls > 1  # margins that are far off anyway may keep wandering
        elif confirm and self.deficit > _SLOW_DEFICIT:
            quiet = quiet and self.moved_twice < 1.3 * allowed
        return quiet and not self.is_rising(tolerance)

    @property
    def pairs_needed(self) -> int:
        """The iterates' jitter narrows q, and grows with what q misses. No average undoes that."""
        return int(250 * min(self.deficit, 1) * (1 - self.impatience) ** 4)

    @property
    def leap(self) -> float:
        """How much of the last movement to repeat at once: none, unless it is a steady drift."""
        steady = self.onward and self.gain > 0 and self.moved < self.moved_twice < np.inf
        if not steady or self.moved < (0.2 if self.gain > self.noise else 0.5):
            return 0.0
        return 0.9 * min(1.0, self.moved / (self.moved_twice - self.moved))

    def _allowed(self, tolerance: float) -> float:
        """The tolerance loosens as work mounts up: where q is further than that from the posterior
        anyway, and where it wanders along a ridge on which the ELBO is level."""
        allowed = tolerance + (0.06 + 0.04 * self.deficit) * self.deficit * self.impatience
        return float(allowed * (1 + 0.25 * self.impatience**2) ** max(self.stalls - 1, 0))


class Progress:
    """Compares each window with those before it."""

    def __init__(self, first: Window, same_structure: bool = True) -> None:
        self._last = first
        self._elbos = deque([first.elbo] if same_structure else [], maxlen=2)
        self._change: Array | None = None
        self._deficit = 3.0
        self._highest, self._stalls = first.elbo, 0

    def read(self, window: Window, gradients: int, steps: int) -> Reading:
        last, before, size = self._last, self._change, len(window.means)
        shift = (window.means - last.means) / (1.25 * window.deviations)
        change = np.concatenate([shift, np.log(window.deviations / last.deviations)])
        worst = int(np.abs(change).argmax())
        # The least so far: more than that is the iterates' noise, and no reason to ask for less.
        self._deficit = min(self._deficit, float(window.misfit.variance_deficit().max()))
        # Among thousands of poorly matched margins, a few always move.
        place = -1 - int(len(change) * self._deficit / 1000)
        work = gradients * (min(size, 120) + size / 10) / _PATIENCE
        # Where the log weights spread widely, the ELBO can creep up for ever and mend nothing.
        trifle = 0.015 * window.spread * max(0.0, work / 2 - 1)
        gained = window.elbo > self._highest + 3 * window.error + 0.05 + trifle
        self._highest = max(self._highest, window.elbo)
        self._stalls = 0 if gained else self._stalls + 1
        material = 0.3 + 0.03 * window.spread + 2 * trifle
        climbing = self._elbos and window.elbo - self._elbos[0] > material
        self._elbos.append(window.elbo)
        self._last, self._change = window, change
        return Reading(
            moved=_at(change, place),
            moved_twice=np.inf if before is None else _at(change + before, place),
            restless=worst % size,
            onward=before is None or bool(before[worst] / change[worst] > 0.3),
            gain=float(window.elbo - last.elbo),
            noise=float(2 * np.hypot(window.error, last.error) + trifle),
            climbing=bool(climbing),
            sharpening=bool(0.1 < window.spread < 0.7 * last.spread),
            deficit=self._deficit,
            impatience=min(1.0, work),
            stalls=self._stalls,
            short=steps < 30,
        )


def _at(changes: Array, place: int) -> float:
    return float(np.sort(np.abs(changes))[place])
