"""When to stop: the ELBO no longer rises, and no margin moves.

Nothing here is relative to the ELBO's value, which has an arbitrary constant in it. The margins
matter because a scale can drift by a third of its sd for a gain that the ELBO's noise hides.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.window import Window

# Tolerances for a margin's movement from one window to the next, in standard deviations.
ROUGHEST, ROUGH, FINE = 0.6, 0.3, 0.04
SETTLING_WINDOWS = 12  # the most that are spent on getting near, while the structure may yet change

_SD_PER_DEVIATION = 1.25  # for a normal distribution, over its mean absolute deviation
_DRIFT = 0.3  # a movement is a drift if the last one went its way, and so much as far
_NOISE_ALLOWANCE = 1.7  # on the tolerance: margins that go back and forth have nowhere left to go
_GAIN_PER_TOLERANCE, _MOST_GAIN = 0.5, 0.1  # the rise of the ELBO that doesn't count

# Creep: the ELBO may rise by less than its noise in every window, and by much over many. So it is
# also compared with where it stood at this share of the draws, and may rise by so many spreads.
# That allowance loosens too, or a bound that creeps for ever would keep the fit going as long.
_LOOK_BACK, _CREEP = 2 / 3, 0.05

# Loosening: margins that wander along a ridge, or that q can't match anyway, never come to rest.
# The tolerance grows with the gradients spent, by this much for each unit of q's variance deficit.
# For each such unit a share of the margins is also passed over: among thousands, a few always move.
_LOOSENING, _ALWAYS_MOVING, _MOST_DEFICIT = 0.1, 0.002, 3.0
_BUDGET, _BUDGET_DIMENSION = 1.6e6, 120  # gradients times min(m, this) + m/10, which is their cost


class Progress(NamedTuple):
    """How a window differs from those before it."""

    moved: float  # the margin that moved most
    coordinate: int  # which that is
    is_drifting: bool
    gain: float  # of the ELBO, beyond two standard errors
    is_creeping: bool
    deficit: float  # how far q is from the posterior, by the least of the windows' estimates
    effort: float  # the share of the budget that has been spent

    def is_rising(self, tolerance: float) -> bool:
        return self.gain > self._loosened(min(_GAIN_PER_TOLERANCE * tolerance, _MOST_GAIN))

    def is_near(self, tolerance: float) -> bool:
        return self.moved < self._loosened(tolerance) and not self.is_rising(tolerance)

    @property
    def has_converged(self) -> bool:
        allowed = self._loosened(FINE) * (1 if self.is_drifting else _NOISE_ALLOWANCE)
        return self.moved < allowed and not (self.is_rising(FINE) or self.is_creeping)

    def _loosened(self, tolerance: float) -> float:
        tolerance += _LOOSENING * self.deficit * min(self.effort, 1)
        return float(tolerance * max(self.effort, 1) ** 0.5)


class Monitor:
    """Compares each window of one structure of q with those before it."""

    def __init__(self, first: Window, draws: int) -> None:
        """`draws` are all that the ascent has taken, here and below."""
        self._last, self._history = first, [(draws, first.elbo)]
        self._change: Array | None = None
        self._deficit = _MOST_DEFICIT

    def read(self, window: Window, draws: int, gradients: int) -> Progress:
        last, before, size = self._last, self._change, len(window.means)
        shift = (window.means - last.means) / (_SD_PER_DEVIATION * window.deviations)
        change = np.concatenate([shift, np.log(window.deviations / last.deviations)])
        worst, noise = int(np.abs(change).argmax()), 2 * np.hypot(window.error, last.error)
        # The least so far: more than that is the iterates' noise, and no reason to ask for less.
        self._deficit = min(self._deficit, float(window.misfit.variance_deficit().max()))
        earlier = [elbo for then, elbo in self._history if then <= _LOOK_BACK * draws]
        creep = window.elbo - earlier[-1] - noise if earlier else np.inf
        effort = gradients * (min(size, _BUDGET_DIMENSION) + size / 10) / _BUDGET
        self._last, self._change = window, change
        self._history.append((draws, window.elbo))
        return Progress(
            moved=float(
                np.sort(np.abs(change))[-1 - int(_ALWAYS_MOVING * self._deficit * len(change))]
            ),
            coordinate=worst % size,
            is_drifting=before is None or bool(before[worst] / change[worst] > _DRIFT),
            gain=float(window.elbo - last.elbo - noise),
            is_creeping=bool(creep > _MOST_GAIN + _CREEP * window.spread * max(effort, 1) ** 0.5),
            deficit=self._deficit,
            effort=effort,
        )
