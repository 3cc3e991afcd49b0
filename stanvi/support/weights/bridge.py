"""A normalising constant by bridge sampling (Meng & Wong 1996)."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array

_ITERATIONS, _TOLERANCE = 200, 1e-8


class Estimate(NamedTuple):
    value: float  # the log of the constant
    se: float


def bridge(of_target: Array, of_proposal: Array, effective_size: float) -> Estimate:
    """From log p − log q at draws of p, which have that effective size, and at draws of q.

    The standard error is that of Frühwirth-Schnatter (2004).
    """
    log_odds, value = np.log(effective_size / len(of_proposal)), float(np.median(of_target))
    for _ in range(_ITERATIONS):
        # The logs of the chances that a draw came from the other distribution.
        theirs = -np.logaddexp(0, value - log_odds - of_proposal)
        ours = -np.logaddexp(0, of_target + log_odds - value)
        change = log_mean(theirs) - log_mean(ours) - log_odds
        if not np.isfinite(change):
            return Estimate(value, np.inf)
        value += float(change)
        if abs(change) < _TOLERANCE:
            break
    variance = relative_variance(theirs) / len(theirs) + relative_variance(ours) / effective_size
    return Estimate(value, float(np.sqrt(variance)))


def log_mean(logs: Array) -> float:
    return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


def relative_variance(logs: Array) -> float:
    """The squared coefficient of variation of the numbers that have these logs."""
    return float(np.exp(logs - log_mean(logs)).var())
