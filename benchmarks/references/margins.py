"""Marginal distributions in a few dozen bytes each, and the error of draws against them.

The error is the mean gap between two quantile functions over 1,000 levels. Here each function is
kept as its means over bins of those levels. That gives the same error wherever one function stays
above the other within a bin, however heavy the tail, and a little less where they cross.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stanvi.results.measures import quantiles

_LEVELS = (np.arange(1000) + 0.5) / 1000
# Where each bin begins among the levels. Bins narrow in the tails, where quantiles move fastest.
_LOWER_STARTS = np.array([0, 1, 3, 7, 15, 30, 55, 90, 130, 175, 220, 265, 310, 355, 400, 450])
_STARTS = np.concatenate([_LOWER_STARTS, [500], len(_LEVELS) - _LOWER_STARTS[:0:-1]])
_WIDTHS = np.diff(_STARTS, append=len(_LEVELS))
_STEPS_IN_AN_SD = 128  # so that rounding moves no error by more than 0.004
_LEAST_SD = 1e-12  # below which a column is a zero but for rounding
_LEAST_RELATIVE_SD = 1e-6  # below which it is another constant, such as a correlation's diagonal
_COLUMNS_AT_ONCE = 256  # which bounds the memory that sorting takes


def varying(values: np.ndarray) -> np.ndarray:
    """Returns which columns have a finite spread that is more than rounding."""
    with np.errstate(all="ignore"):
        sd, size = values.std(axis=0), np.abs(values.mean(axis=0))
    return np.isfinite(sd) & (sd > np.maximum(_LEAST_SD, _LEAST_RELATIVE_SD * size))


@dataclass(frozen=True, eq=False)
class Margins:
    """The marginal distributions of labelled quantities."""

    labels: list[str]
    centres: np.ndarray
    sds: np.ndarray
    steps: np.ndarray  # bin means from the centre, in whole steps; a row for each bin

    @classmethod
    def of(cls, labels: Sequence[str], values: np.ndarray) -> Self:
        """Returns the margins of draws, all of whose columns are `varying`."""
        centres, sds = values.mean(axis=0).astype("f4"), values.std(axis=0).astype("f4")
        steps = np.rint((_bin_means(values) - centres) / sds * _STEPS_IN_AN_SD)
        return cls(list(labels), centres, sds, steps.astype("i2"))

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Returns each column's Wasserstein-1 distance from its margin, in the margin's sds."""
        with np.errstate(all="ignore"):
            gaps = (_bin_means(values) - self.centres) / self.sds - self.steps / _STEPS_IN_AN_SD
            errors = np.average(np.abs(gaps), axis=0, weights=_WIDTHS)
        return np.where(np.isnan(errors), np.inf, errors)

    def packed(self) -> dict[str, np.ndarray]:
        """Returns arrays that compress well: the rises from bin to bin are small and alike."""
        return {
            "labels": np.array("\n".join(self.labels).encode()),
            "centres": self.centres,
            "sds": self.sds,
            "rises": np.ascontiguousarray(np.diff(self.steps, axis=0, prepend=np.int16(0))),
        }

    @classmethod
    def unpacked(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Returns the margins that `packed` gave these arrays for."""
        labels = arrays["labels"].item().decode().split("\n")
        return cls(labels, arrays["centres"], arrays["sds"], arrays["rises"].cumsum(axis=0))


def _bin_means(values: np.ndarray) -> np.ndarray:
    sums = [
        np.add.reduceat(quantiles(values[:, first : first + _COLUMNS_AT_ONCE], _LEVELS), _STARTS)
        for first in range(0, values.shape[1], _COLUMNS_AT_ONCE)
    ]
    return np.hstack(sums) / _WIDTHS[:, None]
