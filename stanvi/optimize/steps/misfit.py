"""What q still lacks, read from the residual gradients at mirrored pairs of draws.

The part of a residual that flips with the draw shows correlations that Σ is missing. The part
that doesn't shows spreads and curves that depend on another parameter's value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.base import Correlation
from stanvi.support.arrays import TINY

_FEWEST_PAIRS, _MOST_PAIRS, _MOST_VALUES = 12, 256, 1_200_000
_WILD, _USUAL = 4, 0.9  # a residual is cut to so many times that quantile: one draw is no pattern
_NORMAL_MEDIAN = 0.6745  # of a standard normal's size
_EXPLAINED = 1e-5  # a variance that the drivers so far have left
_ECHO = 0.45  # of the strongest driver, below which another is often only its echo


def pairs_to_keep(dimension: int) -> int:
    return min(_MOST_PAIRS, max(_FEWEST_PAIRS, _MOST_VALUES // dimension))


@dataclass(frozen=True, eq=False)
class Misfit:
    correlation: Correlation
    psi: Array
    odd: Array
    even: Array

    @classmethod
    def from_pairs(cls, correlation: Correlation, batches: Sequence[tuple[Array, Array]]) -> Self:
        """Each batch is ψ and the residuals, with its second half mirroring its first."""
        size = len(batches[0][0].T)
        psi = np.concatenate([psi[: len(psi) // 2] for psi, _ in batches])
        sides = np.concatenate([residual.reshape(2, -1, size) for _, residual in batches], axis=1)
        sizes = np.sqrt(correlation.squared_norms(sides.reshape(-1, size)))
        limit = _WILD * np.sort(sizes)[int(_USUAL * len(sizes))] + TINY
        sides *= (0.5 * limit / np.maximum(sizes, limit)).reshape(2, -1, 1)
        even = sides[0] + sides[1]
        even -= even.mean(axis=0)
        return cls(correlation, psi, sides[0] - sides[1], even)

    def missing_correlation(self) -> float:
        """The KL divergence that a full Σ would save: tr(A²)/4, for a residual Aψ + noise."""
        products = self.odd @ self.psi.T
        np.fill_diagonal(products, 0)
        return float(np.vdot(products, products.T)) / (4 * len(products) * (len(products) - 1))

    def unexplained_coupling(self) -> Array:
        """For each coordinate, how strongly it is tied to others in ways that Σ lacks."""
        # A global parameter's residual is a sum of many, and large at every draw. The mean would
        # favour local ones with a few wild draws.
        typical = np.median(np.abs(self.odd), axis=0) / _NORMAL_MEDIAN
        return typical**2 / self.correlation.precision_diagonal

    def variance_deficit(self) -> Array:
        """For each coordinate, roughly the fraction by which q overstates its precision.

        By Louis's identity, a marginal's precision is the mean curvature, which q matches, less
        the variance of the score.
        """
        odd = self.correlation.multiply(self.odd)
        return (_column_dots(self._pull, self._pull) + _column_dots(odd, odd)) / len(odd)

    def drivers(self, most: int, threshold: float, given: Sequence[int] = ()) -> AnyArray:
        """The coordinates that others' spreads and curves depend on, after those `given`."""
        count = min(most, self.psi.shape[1] - 1)
        if len(given) >= count:
            return np.array(given, dtype=int)
        psi, pull = self.psi.copy(), self._pull.copy()
        variance, chosen, explained = np.ones_like(psi[0]), [], psi[:0]
        for level in range(count):
            scores = np.where(
                variance > _EXPLAINED, _column_dots(pull, pull) / len(pull) / variance, 0
            )
            best = given[level] if level < len(given) else int(scores.argmax())
            if level >= len(given):
                if not scores[best] > threshold:
                    break
                threshold = max(threshold, _ECHO * scores[best])
            chosen.append(best)
            if len(chosen) == count:
                break
            # Condition on the driver, and take out what the layer will explain by it.
            spread = np.sqrt(variance[best])
            column = self.correlation.columns(np.array([best]))[0]
            slopes = (column - explained[:, best] @ explained) / spread
            u = psi[:, [best]] / spread
            psi -= u * slopes
            pull -= pull[:, [best]] / spread * slopes
            for field in (u * u - 1, u * psi):
                pull -= field * (_column_dots(pull, field) / (_column_dots(field, field) + TINY))
            variance, explained = variance - slopes**2, np.vstack([explained, slopes])
        return np.array(chosen, dtype=int)

    @cached_property
    def _pull(self) -> Array:
        return self.correlation.multiply(self.even)


def _column_dots(left: Array, right: Array) -> Array:
    """Either may be a single column."""
    return np.einsum("n...,n...->...", left, right)
