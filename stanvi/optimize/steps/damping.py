"""Damping of the location's step.

The posterior can be far stiffer than q in some direction, as under a mean-field q of correlated
parameters. There a natural step overshoots, and successive gradients point opposite ways.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.support.arrays import TINY

_MEMORY, _OPPOSED = 0.8, -0.6  # of the mean cosine between successive steps, and its limit
_RECOVERY, _LEAST_GAIN = 1.08, 0.02  # for each step without oscillation; and a floor


class Damping:
    def __init__(self) -> None:
        self.gain = 1.0  # a factor for the step size
        self.length = 0.0  # of the last direction, in the metric that made it
        self._last: Array | None = None
        self._product = self._square = 0.0

    def observe(self, gradient: Array, direction: Array) -> None:
        """Takes a gradient and its preconditioned direction."""
        previous, self.length = self.length, max(float(np.vdot(gradient, direction)), TINY) ** 0.5
        if self._last is not None:
            most = self.length * previous
            product = min(max(float(np.vdot(gradient, self._last)), -most), most)
            self._product = _MEMORY * self._product + product
            self._square = _MEMORY * self._square + (self.length**2 + previous**2) / 2
            if self._product < _OPPOSED * self._square:
                self.gain, self._product = max(_LEAST_GAIN, self.gain / 2), self._product / 2
            else:
                self.gain = min(1.0, self.gain * _RECOVERY)
        self._last = direction
