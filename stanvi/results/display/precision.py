"""The tail effective size and the Monte Carlo errors of chains (Vehtari et al. 2021)."""

import numpy as np

from stanvi._typing import Array
from stanvi.refine.mixing import effective_size_of
from stanvi.results.measures import quantiles

COLUMNS = "ess_tail", "mcse_mean", "mcse_sd"
_TAILS, _SHORTEST, _VALUES_AT_ONCE = np.array([0.05, 0.95]), 8, 2**17


def precision(values: Array, chains: int) -> Array:
    """A row for each of `COLUMNS`. NaN for a constant, or for chains under 8 draws."""
    found, length = np.full((len(COLUMNS), values.shape[1]), np.nan), len(values) // chains

    def size(columns: Array) -> Array:
        whole = columns.T.reshape(-1, chains, length)
        halves = [whole[..., : length // 2], whole[..., -(length // 2) :]]
        return effective_size_of(np.concatenate(halves, axis=1))

    at_once = max(1, _VALUES_AT_ONCE // max(len(values), 1))
    for start in range(0, values.shape[1] if length >= _SHORTEST else 0, at_once):
        own = values[:, start : start + at_once]
        with np.errstate(all="ignore"):
            tails = np.fmin(*(size(1.0 * (own <= end)) for end in quantiles(own, _TAILS)))
            squares = (own - own.mean(axis=0)) ** 2
            of_mean = own.std(axis=0, ddof=1) / np.sqrt(size(own))
            of_sd = np.sqrt(squares.var(axis=0) / size(squares) / squares.mean(axis=0)) / 2
            varies = np.ptp(own, axis=0) > 0
        found[:, start : start + at_once] = np.where(varies, [tails, of_mean, of_sd], np.nan)
    return found
