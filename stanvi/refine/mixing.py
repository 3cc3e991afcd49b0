"""Rank-normalised split R-hat and effective sizes (Vehtari et al. 2021).

ArviZ's take seconds to import and work a column at a time, and differ by version.
"""

import numpy as np

from stanvi._typing import Array

_VALUES_AT_ONCE = 2**17
_BATCHES = 8  # in a chain
_FOR_QUANTILES = 100  # draws
_TAIL_SCORE = 1.645  # the normal score beyond which 5% of the draws lie


def mixing(values: Array, chains: int, with_tails: bool = False) -> tuple[Array, Array]:
    """Returns each column's R-hat and effective size; NaN for a constant, or under 8 draws a chain.

    The chains follow each other down the rows. The size is the bulk's or, `with_tails`, the least
    of that and those of the 5% and 95% points.
    """
    length, width = len(values) // chains, values.shape[1]
    r_hat, size = np.full(width, np.nan), np.full(width, np.nan)
    if length < 8:
        return r_hat, size
    at_once = max(1, _VALUES_AT_ONCE // len(values))
    scores_by_rank = _scores_by_rank(2 * chains * (length // 2))
    for start in range(0, width, at_once):
        columns = slice(start, start + at_once)
        whole = values[:, columns].T.reshape(-1, chains, length)
        halves = np.concatenate([whole[..., : length // 2], whole[..., -(length // 2) :]], axis=1)
        with np.errstate(all="ignore"):
            scores, median = _normal_scores(halves, scores_by_rank)
            folded = _normal_scores(np.abs(halves - median[:, None, None]), scores_by_rank)[0]
            r_hat[columns] = np.fmax(_r_hat(scores), _r_hat(folded))
            size[columns] = effective_size_of(scores)
            for side in (-1, 1) if with_tails else ():
                is_in_tail = side * scores > _TAIL_SCORE
                size[columns] = np.fmin(size[columns], effective_size_of(is_in_tail.astype("f4")))
    return r_hat, size


def rough_effective_sizes(values: Array, chains: int) -> Array:
    """Returns the least size, by batch means, for the upper half, the outer half and the tails."""
    length = len(values) // chains
    batches = min(_BATCHES, length)
    by_chain = values.reshape(chains, length, -1)[:, : length - length % batches]
    some = values[:: max(1, len(values) // _FOR_QUANTILES)]
    places = len(some) * np.array([1, 5, 10, 15, 19]) // 20
    lowest, low, middle, high, highest = np.sort(some, axis=0)[places]
    sizes = []
    for indicator in (
        by_chain > middle,
        (by_chain < low) | (by_chain > high),
        (by_chain < lowest) | (by_chain > highest),
    ):
        counts = indicator.reshape(chains * batches, -1, values.shape[1]).sum(axis=1, dtype="i4")
        shares = counts / (length // batches)
        with np.errstate(all="ignore"):
            sizes.append(len(shares) * shares.mean(0) * (1 - shares.mean(0)) / shares.var(0))
    return np.nan_to_num(np.fmin.reduce(sizes))


def _scores_by_rank(count: int) -> Array:
    """For every whole and half rank."""
    from scipy import special

    return special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))


def _normal_scores(halves: Array, scores_by_rank: Array) -> tuple[Array, Array]:
    """Ties share their mean rank. With each column's median."""
    rows = halves.reshape(len(halves), -1)
    order, count = np.argsort(rows), rows.shape[1]
    order = (order + count * np.arange(len(rows))[:, None]).ravel()
    ordered = rows.take(order)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    is_new[::count] = True
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=len(order))
    scores = np.empty(halves.shape)
    scores.put(order, np.repeat(scores_by_rank[2 * (firsts % count) + ties - 1], ties))
    ordered = ordered.reshape(rows.shape)
    scores[np.isnan(ordered[:, -1]) | (ordered[:, 0] == ordered[:, -1])] = np.nan
    return scores, (ordered[:, count // 2 - 1] + ordered[:, count // 2]) / 2


def _variances(halves: Array) -> tuple[Array, Array]:
    """Within the chains, and in all."""
    length, within = halves.shape[2], halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + halves.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(halves: Array) -> Array:
    within, total = _variances(halves)
    return np.sqrt(total / within)


def effective_size_of(halves: Array) -> Array:
    """Of each column's half chains, with shape (columns, halves, draws)."""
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
