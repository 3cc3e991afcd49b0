"""Each mode's share of the posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.cells import Cell
from stanvi.family.member import Member
from stanvi.support.weights.bridge import Estimate, log_mean, relative_variance
from stanvi.support.weights.psis import RELIABLE_K, smooth
from stanvi.target import MeteredTarget

SURE = 0.03  # twice a mass's standard error
MOST_SHOWN = 100  # parameters, in a mode's centre
SLIGHT_MASS = 0.02  # however poor the draws of such a mode, they do little harm
_FIRST_DRAWS, _MOST_DRAWS, _WANTED_SE = 1000, 8000, 0.01  # of a log mass


class Mode(NamedTuple):
    mass: float
    mass_se: float
    copies: int  # that only relabel it or flip its signs, with itself counted
    cell: Cell
    center: dict[str, float]  # its medians, from the parameter that differs most among the modes


def count_modes(modes: Sequence[Mode], unweighed: int = 0) -> int:
    return unweighed + max(sum(mode.copies for mode in modes), 1)


def log_weights_in(
    target: MeteredTarget, member: Member, cell: Cell, rng: np.random.Generator
) -> Array:
    """Of as many of the member's draws as a precise mass takes. They are −∞ outside the cell."""
    found, wanted = np.zeros(0), _FIRST_DRAWS
    with target.confined(cell):
        while len(found) < wanted:
            for theta, log_q in member.chunks(max(wanted - len(found), _FIRST_DRAWS), rng):
                found = np.append(found, np.fmax(target.log_density(theta) - log_q, -np.inf))
                if target.expiry:
                    return found
            wanted = int(np.fmin(relative_variance(found) / _WANTED_SE**2, _MOST_DRAWS))
    return found


def by_importance(log_weights: Array) -> Estimate:
    """A log mass. With heavy-tailed weights, it may be as far again above the ELBO as it seems."""
    if not len(finite := log_weights[np.isfinite(log_weights)]):
        return Estimate(-np.inf, 0.0)
    noise = np.sqrt(relative_variance(log_weights) / len(log_weights))
    unseen = (log_mean(finite) - np.median(finite)) / 2 if smooth(finite).k > RELIABLE_K else 0
    return Estimate(log_mean(log_weights), float(np.hypot(noise, unseen)))


def weighed(modes: Sequence[Mode], estimates: Sequence[Estimate]) -> list[Mode]:
    """With the masses that follow from the log mass of one copy of each."""
    logs, errors = np.array(estimates).T
    logs += np.log([mode.copies for mode in modes])
    masses = np.nan_to_num(np.exp(logs - np.logaddexp.reduce(logs)), nan=1 / len(modes))
    slopes = np.diag(masses) - np.outer(masses, masses)
    # A mass near zero has no slope, and yet a log mass that is wild enough could be anything.
    reach = np.exp(np.minimum(logs + errors - np.max(logs - errors), 0)) - masses
    ses = np.fmax(np.sqrt(slopes**2 @ errors**2), np.where(errors > 1, reach / 2, 0))
    return [
        mode._replace(mass=float(mass), mass_se=float(np.fmin(se, 0.5)))
        for mode, mass, se in zip(modes, masses, ses, strict=True)
    ]
