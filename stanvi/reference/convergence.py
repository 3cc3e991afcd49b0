"""Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

ArviZ's take seconds to import and work a column at a time, and differ by version.
"""

import numpy as np
from scipy import special

from stanvi._typing import Array
from stanvi.results.table import Table

_COLUMNS_AT_ONCE = 128


def mixing(table: Table) -> tuple[Array, Array]:
    """Each column's R-hat and effective size; NaN for a constant, or for chains under 8 draws."""
    length, width = len(table.values) // table.chains, len(table.columns)
    r_hat, size = np.full(width, np.nan), np.full(width, np.nan)
    if length < 8:
        return r_hat, size
    for start in range(0, width, _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        chains = table.values[:, columns].T.reshape(-1, table.chains, length)
        halves = np.concatenate([chains[..., : length // 2], chains[..., -(length // 2) :]], axis=1)
        with np.errstate(all="ignore"):
            folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
            scores = _normal_scores(halves)
            r_hat[columns] = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
            size[columns] = _effective_size(scores)
    return r_hat, size


def _normal_scores(halves: Array) -> Array:
    from scipy.stats import rankdata

    ranks = rankdata(halves.reshape(len(halves), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


def _variances(halves: Array) -> tuple[Array, Array]:
    """Within the chains, and in all."""
    length, within = halves.shape[2], halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + halves.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(halves: Array) -> Array:
    within, total = _variances(halves)
    return np.sqrt(total / within)


def _effective_size(halves: Array) -> Array:
    _, chains, length = halves.shape
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=1))[:, :length] / length
    within, total = _variances(halves)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = np.where(total > 0, 1, np.nan)
    pairs = correlation[:, 0 : length - 1 : 2] + correlation[:, 1:length:2]
    monotone = np.maximum(np.minimum.accumulate(pairs, axis=1), 0)  # Geyer's initial sequence
    count = chains * length
    return count / np.maximum(2 * monotone.sum(axis=1) - 1, 1 / np.log10(count))
