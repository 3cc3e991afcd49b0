"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao & Gabry 2024).

ArviZ has it too, but takes seconds to import, and its versions disagree on the sign of the input.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array

RELIABLE_K = 0.7
_SHORTEST_TAIL, _EQUAL, _UNDERFLOW = 5, 0.95, 1e-200  # all other constants are the papers' own


class Smoothed(NamedTuple):
    weights: Array  # they sum to one
    k: float

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights)) if len(self.weights) else 0.0


def smooth(log_weights: Array) -> Smoothed:
    """k is infinite with too few draws to fit a tail, and 0 for weights that are all but equal."""
    count = len(log_weights)
    if count == 0:
        return Smoothed(np.empty(0), np.inf)
    weights = np.exp(log_weights - log_weights.max())
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    if length < _SHORTEST_TAIL:
        return Smoothed(weights / weights.sum(), np.inf)
    order = np.argsort(weights, kind="stable")
    cutoff, tail = weights[order[-length - 1]], order[-length:]
    # A tail has a shape however short it is; here it would be the shape of rounding errors.
    if cutoff > _EQUAL:
        return Smoothed(weights / weights.sum(), 0.0)
    k, sigma = _fit_tail(weights[tail] - cutoff)
    if np.isfinite(k):
        log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
        weights[tail] = np.minimum(cutoff + sigma * np.expm1(-k * log_survival) / k, 1)
    return Smoothed(weights / weights.sum(), k)


def _fit_tail(excesses: Array) -> tuple[float, float]:
    """A generalised Pareto distribution, by Zhang & Stephens (2009), for sorted excesses."""
    count = len(excesses)
    quartile = excesses[int(count / 4 + 0.5) - 1]
    if quartile < _UNDERFLOW:
        return np.inf, np.nan
    size = 30 + int(np.sqrt(count))
    grid = 1 / excesses[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excesses).mean(axis=1)
    log_likelihood = count * (np.log(-grid / shapes) - shapes - 1)
    posterior = np.exp(log_likelihood - log_likelihood.max())
    best = posterior @ grid / posterior.sum()
    k = float(np.log1p(-best * excesses).mean())
    return (count * k + 5) / (count + 10), float(-k / best)  # a weak prior around 0.5
