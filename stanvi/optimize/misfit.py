"""What q still lacks, read from the residual gradients at mirrored pairs of draws.

The part of a residual that flips with the draw shows correlations that Σ is missing. The part
that doesn't shows spreads and curves that depend on another parameter's value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlation import Correlation


def pairs_to_keep(dimension: int) -> int:
    return min(256, max(12, 1_200_000 // dimension))


@dataclass(frozen=True, eq=False)
class Misfit:
    correlation: Correlation
    psi: Array
    odd: Array
    even: Array

    @classmethod
    def from_pairs(cls, correlation: Correlation, batches: Sequence[tuple[Array, Array]]) -> Self:
        """Each batch is ψ and the residuals, with its second half mirroring its first."""
        psi = np.concatenate([psi[: len(psi) // 2] for psi, _ in batches])
        ahead = np.concatenate([residual[: len(residual) // 2] for _, residual in batches])
        behind = np.concatenate([residual[len(residual) // 2 :] for _, residual in batches])
        sizes = np.sqrt(
            np.append(correlation.squared_norms(ahead), correlation.squared_norms(behind))
        )
        limit = 4 * np.sort(sizes)[9 * len(sizes) // 10] + 1e-300  # one wild draw is not a pattern
        shrink = (limit / np.maximum(sizes, limit)).reshape(2, -1, 1)
        ahead, behind = ahead * shrink[0], behind * shrink[1]
        even = (ahead + behind) / 2
        return cls(correlation, psi, (ahead - behind) / 2, even - even.mean(axis=0))

    def missing_correlation(self) -> float:
        """The KL divergence that a full Σ would save: tr(A²)/4, for a residual Aψ + noise."""
        products = self.odd @ self.psi.T
        np.fill_diagonal(products, 0)
        return float(np.vdot(products, products.T)) / (4 * len(products) * (len(products) - 1))

    def unexplained_coupling(self) -> Array:
        """For each coordinate, how strongly it is tied to others in ways that Σ lacks."""
        # A global parameter's residual is a sum of many, and large at every draw. The mean would
        # favour local ones with a few wild draws.
        typical = np.median(np.abs(self.odd), axis=0) / 0.6745
        return typical**2 / self.correlation.precision_diagonal

    def variance_deficit(self) -> Array:
        """For each coordinate, roughly the fraction by which q overstates its precision.

        By Louis's identity, a marginal's precision is the mean curvature, which q matches, less
        the variance of the score.
        """
        even, odd = self.correlation.multiply(self.even), self.correlation.multiply(self.odd)
        return (even * even + odd * odd).mean(axis=0)

    def is_mostly_curved(self, driver: int) -> bool:
        """Whether a driver bends the others more than it rescales them."""
        u, pull = self.psi[:, [driver]], self.correlation.multiply(self.even)
        slopes = self.correlation.columns(np.array([driver]))[0]
        rest, pull = self.psi - u * slopes, pull - pull[:, [driver]] * slopes
        bend, stretch = (
            (pull * field).sum(axis=0) ** 2 / ((field * field).sum(axis=0) + 1e-300)
            for field in (u * u - 1, u * rest)
        )
        weights = self.correlation.precision_diagonal
        return bool(bend @ weights > 2 * stretch @ weights)

    def drivers(self, most: int, threshold: float, given: Sequence[int] = ()) -> AnyArray:
        """The coordinates that others' spreads and curves depend on, after those `given`.

        Any far weaker than the first are left out: they are often only its echo.
        """
        psi, pull = self.psi.copy(), self.correlation.multiply(self.even)
        variance, chosen, explained = np.ones(psi.shape[1]), [], np.empty((0, psi.shape[1]))
        for level in range(max(len(given), min(most, psi.shape[1] - 1))):
            scores = np.where(variance > 1e-6, (pull * pull).mean(axis=0) / variance, 0)
            best = given[level] if level < len(given) else int(scores.argmax())
            if level >= len(given):
                if not scores[best] > threshold:
                    break
                threshold = max(threshold, 0.45 * scores[best])
            chosen.append(best)
            # Condition on the driver, and take out what the layer will explain by it.
            spread = np.sqrt(variance[best])
            column = self.correlation.columns(np.array([best]))[0]
            slopes = (column - explained[:, best] @ explained) / spread
            u = psi[:, [best]] / spread
            psi -= u * slopes
            pull -= pull[:, [best]] / spread * slopes
            for field in (np.broadcast_to(u * u - 1, psi.shape), u * psi):
                pull -= field * (pull * field).sum(axis=0) / ((field * field).sum(axis=0) + 1e-300)
            variance, explained = variance - slopes**2, np.vstack([explained, slopes])
        return np.array(chosen, dtype=int)
