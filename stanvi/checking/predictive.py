"""Log predictive densities from draws, with their Monte Carlo errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.refine.mixing import mixing
from stanvi.support.weights.bridge import Estimate

_MOST_MIXED = 50  # observations, from which the chains' efficiency is judged


class Predictive(NamedTuple):
    values: Array  # one for each observation
    errors: Array
    noise: float  # the error of their sum


class Means(NamedTuple):
    values: Array  # the log of each column's weighted mean density
    influence: Array  # of each draw on each of those; a column sums to zero


def means(terms: Array, weights: Array) -> Means:
    """Both have a row for each draw. `weights` has one column or many, and each sums to one."""
    with np.errstate(all="ignore"):
        logs = np.where(np.isnan(terms), -np.inf, terms + np.log(weights))
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        return Means(top + np.log(total), shares / total - weights)


def predictive(
    terms: Array,
    weights: Array | None,
    efficiency: float = 1.0,
    known: Mapping[int, Estimate] | None = None,
) -> Predictive:
    """`known` has better estimates for some of the columns."""
    weights = np.full(len(terms), 1 / len(terms)) if weights is None else weights
    values, influence = means(terms, weights[:, None])
    errors, others = np.linalg.norm(influence, axis=0) / np.sqrt(efficiency), 0.0
    for place, (value, se) in (known or {}).items():
        values[place], errors[place], influence[:, place], others = value, se, 0, others + se
    noise = np.linalg.norm(influence.sum(axis=1)) / np.sqrt(efficiency)
    return Predictive(values, errors, float(np.hypot(noise, others)))


def efficiency_of(terms: Array, chains: int) -> float:
    """A typical column's effective size, for each draw."""
    sizes = mixing(terms[:, :: -(-terms.shape[1] // _MOST_MIXED)], chains)[1]
    sizes = sizes[np.isfinite(sizes)]
    return min(float(np.median(sizes)) / len(terms), 1.0) if len(sizes) else 1.0
