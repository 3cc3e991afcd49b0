"""What a run of steps leaves behind: its averaged iterate, and measurements of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Noise
from stanvi.family.member import Member
from stanvi.optimize.steps.misfit import Misfit
from stanvi.optimize.steps.units import Units

_FEWEST_ACCEPTED, _QUARTILES = 4, np.array([0.25, 0.5, 0.75])
_WILD = 6  # spreads below the median, to which lower log weights are raised


@dataclass(frozen=True, eq=False)
class Window:
    average: Member
    elbo: float  # of the iterates, with the wildest log weights pulled in
    error: float  # its standard error
    spread: float  # the log weights' interquartile range
    misfit: Misfit
    means: Array
    deviations: Array  # mean absolute ones, which heavy tails don't upset
    draws: int
    accepted_share: float


def summarize(
    units: Units,
    average: Member,
    log_weights: Array,
    recent: Sequence[tuple[Array, Array]],
    noise: Noise,
) -> Window | None:
    """None if the iterates broke down. Windows that share `noise` can be compared closely."""
    accepted = np.sort(log_weights[log_weights > -np.inf])
    normals = noise.normals.astype(average.copula.margins.scale.dtype, copy=False)
    theta = average.draw(noise._replace(normals=normals))[0]
    means = theta.mean(axis=0)
    means, deviations = units.restore(means, np.abs(theta - means).mean(axis=0))
    if len(accepted) < _FEWEST_ACCEPTED or not (np.isfinite(deviations).all() and deviations.all()):
        return None
    low, middle, high = accepted[(_QUARTILES * len(accepted)).astype(int)]
    pulled_in = np.maximum(accepted, middle - 1 - _WILD * (high - low))
    share = len(accepted) / log_weights.size
    elbo = pulled_in.mean() + np.log(share)
    error = pulled_in.std() / np.sqrt(len(accepted) / 2)  # a mirrored pair may count as one
    misfit = Misfit.from_pairs(average.copula.correlation, recent)
    average, draws = units.leave(average), log_weights.size
    return Window(average, elbo, error, high - low, misfit, means, deviations, draws, share)
