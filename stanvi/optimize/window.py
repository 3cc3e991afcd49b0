"""What a run of steps leaves behind: its averaged iterate, and measurements of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Noise
from stanvi.family.member import Member
from stanvi.optimize.steps.misfit import Misfit

# The spread of the log weights says how far q is from the posterior. Beyond these: weights have
# something to correct; it needs a layer; it can't become good; and its start may be wrong.
CLOSE, POOR, HOPELESS, LOST = 0.5, 1.7, 4.0, 50.0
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
    average: Member, log_weights: Array, recent: Sequence[tuple[Array, Array]], noise: Noise
) -> Window | None:
    """None if the iterates broke down. Windows that share `noise` can be compared closely."""
    accepted = np.sort(log_weights[log_weights > -np.inf])
    theta = average.draw(noise)[0]
    means = theta.mean(axis=0)
    deviations = np.abs(theta - means).mean(axis=0)
    if len(accepted) < _FEWEST_ACCEPTED or not (np.isfinite(deviations).all() and deviations.all()):
        return None
    low, middle, high = accepted[(_QUARTILES * len(accepted)).astype(int)]
    pulled_in = np.maximum(accepted, middle - 1 - _WILD * (high - low))
    share = len(accepted) / log_weights.size
    elbo = pulled_in.mean() + np.log(share)
    error = pulled_in.std() / np.sqrt(len(accepted) / 2)  # a mirrored pair may count as one
    misfit = Misfit.from_pairs(average.copula.correlation, recent)
    return Window(
        average, elbo, error, high - low, misfit, means, deviations, log_weights.size, share
    )
