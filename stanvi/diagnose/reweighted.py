"""The worst marginal's error, as importance weights show it where enough of them count.

Gradients raise an alarm at any wall that q's tail runs into, however little mass is there. Weights
measure the error itself, and on the scale on which the parameters were declared.
"""

from typing import NamedTuple

import numpy as np

from stanvi.optimize.weights.psis import smooth
from stanvi.optimize.weights.reweighting import margin_errors
from stanvi.results.drawing import Sample
from stanvi.stan.backend import Backend
from stanvi.stan.language.names import bracketed

_FEWEST_EFFECTIVE = 50
_COLUMNS_AT_ONCE = 64


class Reweighted(NamedTuple):
    error: float  # with an allowance for the weights' noise
    name: str


def reweighted(backend: Backend, sample: Sample) -> Reweighted | None:
    smoothed = smooth((sample.log_p - sample.log_q)[: len(sample.points)])
    if smoothed.effective_size < _FEWEST_EFFECTIVE:
        return None
    table, count = sample.table, backend.parameter_count
    values = table.values[: len(sample.points), :count]
    if len(values) < len(sample.points) or table.columns[:count] != backend.columns[:count]:
        values = backend.parameters(sample.points)
    varying = np.flatnonzero(np.ptp(values, axis=0) > 1e-12 * np.abs(values[0]))
    if not (len(varying) and np.isfinite(values).all()):
        return None
    blocks = np.array_split(varying, -(-len(varying) // _COLUMNS_AT_ONCE))
    errors = np.hstack([margin_errors(values[:, block], smoothed.weights) for block in blocks]).sum(
        axis=0
    )
    worst = int(np.nan_to_num(errors, nan=np.inf).argmax())
    return Reweighted(float(errors[worst]), bracketed(backend.columns[varying[worst]]))
