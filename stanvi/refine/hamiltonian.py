"""One Metropolis-adjusted Hamiltonian transition, for many chains at once.

The Gaussian part of the energy is integrated exactly, as a rotation, and only the gradient of the
log weight kicks (split HMC: Shahbaba, Lan, Johnson & Neal 2014). So the better the fit, the longer
the steps can be.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.refine.latent import Latent, Position

_DIVERGENT = 1000.0  # an error in the energy, as in Stan


class Transition(NamedTuple):
    position: Position
    acceptance: Array  # the probability
    diverging: AnyArray
    energy: Array
    walled: AnyArray  # it ended where the model rejects, which shorter steps wouldn't mend


def transition(
    latent: Latent, start: Position, step_sizes: Array, steps: int, rng: np.random.Generator
) -> Transition:
    """Each chain has a step size of its own, and all take the same number of steps."""
    angles, momentum = step_sizes[:, None], rng.standard_normal(start.normals.shape)
    cosine, sine, at = np.cos(angles), np.sin(angles), start
    first = energy = highest = _energy(start, momentum)
    for _ in range(steps):
        momentum = momentum + angles / 2 * at.force
        normals = cosine * at.normals + sine * momentum
        momentum = cosine * momentum - sine * at.normals
        at = latent.at(normals)
        momentum += angles / 2 * at.force
        energy = _energy(at, momentum)
        # A point that the model rejects is a wall, and no fault of the integrator.
        highest = np.where(np.isfinite(at.log_weight), np.fmax(highest, energy), highest)
    acceptance = np.nan_to_num(np.exp(np.minimum(first - energy, 0)))
    taken = rng.random(len(acceptance)) < acceptance
    diverging = highest > first + _DIVERGENT
    walled, energy = np.isinf(at.log_weight) & ~diverging, np.where(taken, energy, first)
    return Transition(at.where(taken, start), acceptance, diverging, energy, walled)


def _energy(at: Position, momentum: Array) -> Array:
    return (np.vecdot(at.normals, at.normals) + np.vecdot(momentum, momentum)) / 2 - at.log_weight
