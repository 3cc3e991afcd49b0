"""The worst marginal's error, as importance weights show it where enough of them count.

Gradients raise an alarm at any wall that q's tail runs into, however little mass is there. Weights
measure the error itself, and on the scale on which each quantity was declared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.support.arrays import TINY, varying_columns
from stanvi.support.weights.margins import margin_errors
from stanvi.support.weights.psis import smooth

_FEWEST_EFFECTIVE = 50
_COLUMNS_AT_ONCE, _FEWEST_COLUMNS, _MOST_COLUMNS = 64, 4, 256
_SURE = 3.0  # times the noise
_LARGEST = 20  # weights, which are the tip of any mass that the draws barely touch


class Reweighted(NamedTuple):
    error: float  # with an allowance for the weights' noise
    name: str
    least_error: float  # beyond what their noise could explain
    surest: str
    tip: float = 0.0  # the most that the few largest weights alone move a mean


def reweighted(
    log_weights: Array,
    judged: Callable[[], tuple[Array, list[str]] | None],
    is_thorough: bool = True,
) -> Reweighted | None:
    """Unless it `is_thorough`, `error` is left infinite."""
    if smooth(log_weights).effective_size < _FEWEST_EFFECTIVE or not (found := judged()):
        return None
    values, names = found
    smoothed, varying = smooth(log_weights[: len(values)]), varying_columns(values)
    if smoothed.effective_size < _FEWEST_EFFECTIVE:
        return None
    if not len(varying := varying[np.isfinite(values.sum(axis=0))[varying]]):
        return None
    # Smoothing takes away much of what a few large weights show, so the least error does without.
    raw = np.exp(log_weights[: len(values)] - np.logaddexp.reduce(log_weights[: len(values)]))
    few = _most_moved(values, varying, raw, _FEWEST_COLUMNS)
    errors, noise = margin_errors(values[:, few], raw)
    lower = np.fmax(errors - _SURE * noise, 0)
    least = float(lower.max()), names[few[lower.argmax()]]
    if not is_thorough:
        return Reweighted(np.inf, least[1], *least)
    varying = _most_moved(values, varying, smoothed.weights, _MOST_COLUMNS)
    blocks = np.array_split(varying, -(-len(varying) // _COLUMNS_AT_ONCE))
    upper = np.hstack([margin_errors(values[:, own], smoothed.weights) for own in blocks]).sum(
        axis=0
    )
    worst = int(np.nan_to_num(upper, nan=np.inf).argmax())
    return Reweighted(
        float(upper[worst]), names[varying[worst]], *least, _tip(values[:, varying], raw)
    )


def _tip(values: Array, weights: Array) -> float:
    """Returns the most that the largest weights move a column's mean, in its sds.

    It is small if they are scattered, and large if they gather at one edge of the draws.
    """
    largest = np.argsort(-weights)[:_LARGEST]
    shifts = (weights[largest] - 1 / len(weights)) @ (values[largest] - values.mean(axis=0))
    sds = np.sqrt(weights @ (values - weights @ values) ** 2)
    return float(np.abs(shifts / (sds + TINY)).max())


def _most_moved(values: Array, columns: AnyArray, weights: Array, most: int) -> AnyArray:
    """Sorting is dear, and the worst column is among those whose moments move most."""
    if len(columns) <= most:
        return columns
    return columns[np.argsort(-_moments_moved(values, weights)[columns])[:most]]


def _moments_moved(values: Array, weights: Array) -> Array:
    """How far the weights move each column's mean and spread, in units of that spread."""
    centered, excess = values - values.mean(axis=0), weights - 1 / len(weights)
    shift = excess @ centered
    distances = np.abs(centered, out=centered)
    return np.hypot(shift, excess @ distances) / (distances.mean(axis=0) + TINY)
