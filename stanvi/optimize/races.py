"""Choices between two candidates for q, by their ELBOs."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.settings import Halt
from stanvi.support.arrays import TINY
from stanvi.target import MeteredTarget

# The test looks after each batch, so it ends early only at a higher score than it needs at the end.
_FEWEST_DRAWS, _BATCH, _MOST_DRAWS = 64, 250, 4000
_CLEAR_SCORE, _WINNING_SCORE = 4.0, 2.0


def finishes_within(gradients: int, ascent: Ascent, work: Callable[[Ascent], None]) -> bool:
    """It stops at that cost, or where it fails."""
    ascent.most_gradients, is_finished = ascent.target.gradient_evaluations + gradients, False
    with suppress(Halt, np.linalg.LinAlgError):
        work(ascent)
        is_finished = True
    ascent.most_gradients = math.inf
    return is_finished


def is_better(target: MeteredTarget, new: Member, old: Member, rng: np.random.Generator) -> bool:
    """Whether the ELBO is higher by two standard errors, on the same noise if both can use it."""
    shared = new.copula.correlation.noise_dimension == old.copula.correlation.noise_dimension
    differences = np.empty(0)
    while len(differences) < _MOST_DRAWS:
        size = min(max(_FEWEST_DRAWS, len(differences)), _BATCH, old.chunk_rows)
        noise = old.copula.noise(size, rng)
        theta, log_q = new.draw(noise if shared else new.copula.noise(size, rng))
        old_theta, old_log_q = old.draw(noise)
        change = target.log_density(theta) - log_q - (target.log_density(old_theta) - old_log_q)
        differences = np.append(differences, np.nan_to_num(change, posinf=1.0, neginf=-1.0))
        score = differences.mean() / (differences.std() + TINY) * len(differences) ** 0.5
        if (len(differences) >= _FEWEST_DRAWS and abs(score) > _CLEAR_SCORE) or target.expiry:
            break
    return bool(score > _WINNING_SCORE)
