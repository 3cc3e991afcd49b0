"""Rates for single blocks of parameters, set from their own past gradients."""

import numpy as np

from stanvi._typing import Array


class Brake:
    """The posterior can be far stiffer than q in some direction, where a natural step overshoots.

    Blocks feel each other's oscillations too, so the gain has a floor.
    """

    def __init__(self, floor: float) -> None:
        self.gain = 1.0
        self.length = 0.0  # of the last direction, in the metric that made it
        self.cosine = 0.0  # between the last two
        self._floor = floor
        self._last: Array | None = None
        self._product = self._square = 0.0

    def observe(self, gradient: Array, direction: Array) -> float:
        """Takes a gradient and its preconditioned direction; returns the factor for the rate."""
        previous = self.length
        self.length = max(float(np.vdot(gradient, direction)), 1e-300) ** 0.5
        if self._last is not None and self._last.shape == gradient.shape:
            product = float(np.vdot(gradient, self._last))
            self.cosine = min(max(product / (self.length * previous), -1.0), 1.0)
            self._product = 0.8 * self._product + self.cosine * self.length * previous
            self._square = 0.8 * self._square + (self.length**2 + previous**2) / 2
            if self._product < -0.6 * self._square:
                self.gain = max(self._floor, self.gain / 2)
                self._product /= 2
            else:
                self.gain = min(1.0, self.gain * 1.08)
        self._last = direction
        return self.gain


class QuietPace:
    """The rate for a block of many coefficients that multiply one random number.

    Their noise costs most where that number is large, and so narrows the very parameter whose
    effect they carry. They therefore slow down until their noise is small, while the margins,
    which have the slow directions to travel, keep their pace.
    """

    def __init__(self, jitter: float) -> None:
        """`jitter` is what the noise may cost the iterates, in KL divergence for each number."""
        self._jitter, self._brake = jitter, Brake(floor=0.2)
        self._noise, self._steps = 0.0, 0

    def rate(self, most: float, numbers: int) -> float:
        quiet = 4 * self._jitter * numbers / (self._noise + 1e-300)
        return self._brake.gain * min(most, max(quiet, 2 / (self._steps + 4), most / 30))

    def observe(self, gradient: Array, direction: Array) -> None:
        self._brake.observe(gradient, direction)
        noise = self._brake.length**2 * (1 - max(self._brake.cosine, 0))
        self._noise += 0.2 * (noise - self._noise)
        self._steps += 1
