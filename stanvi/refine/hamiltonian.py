"""One Metropolis-adjusted Hamiltonian trajectory, for many chains at once.

The Gaussian part of the energy is integrated exactly, as a rotation, and only the gradient of the
log weight kicks (split HMC: Shahbaba, Lan, Johnson & Neal 2014). So the better the map, the longer
the steps can be. Every point on the way gets a Metropolis test of its own against the start, which
makes it an exact draw too (recycled HMC: Nishimura & Dunson 2020).
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import Latent, Position

_DIVERGENT = 1000.0  # an error in the energy, as in Stan
# Any force that depends on the position alone leaves the test exact. A bounded one keeps the chains
# from far-flung points, where a solver may take a thousand times as long.
_HARDEST_KICK = 4.0


class Step(NamedTuple):
    proposed: Position
    taken: AnyArray
    acceptance: Array  # the probability
    energy: Array  # of the draw


class Trajectory(NamedTuple):
    start: Position
    steps: list[Step]
    step_sizes: Array
    diverging: AnyArray

    @property
    def end(self) -> Position:
        last = self.steps[-1]
        return last.proposed.where(last.taken, self.start)

    @property
    def is_walled(self) -> AnyArray:
        """It ended where the model rejects, which shorter steps wouldn't mend."""
        return np.isinf(self.steps[-1].proposed.log_weight) & ~self.diverging

    def drawn(self, step: Step, field: str) -> Array:
        """One field of the draw at a step. Whole positions would cost several times as much."""
        return np.where(step.taken, getattr(step.proposed, field).T, getattr(self.start, field).T).T


def trajectory(
    latent: Latent, start: Position, step_sizes: Array, steps: int, rng: np.random.Generator
) -> Trajectory:
    """Each chain has a step size of its own, and all take the same number of steps."""
    angles, momentum = step_sizes[:, None], rng.standard_normal(start.normals.shape)
    cosine, sine, at, path = np.cos(angles), np.sin(angles), start, list[Step]()
    first = highest = _energy(start, momentum)
    chances, (kick, is_violent) = rng.random(len(first)), _kick(start, angles)
    for _ in range(steps):
        momentum += kick
        normals = cosine * at.normals + sine * momentum
        momentum = cosine * momentum - sine * at.normals
        if is_violent.any():  # these are rejected from here on, and may as well stay at home
            normals[is_violent] = start.normals[is_violent]
        at = latent.at(normals)
        kick, is_too_hard = _kick(at, angles)
        momentum += kick
        energy, is_violent = _energy(at, momentum), is_violent | is_too_hard
        # A point that the model rejects is a wall, and no fault of the integrator.
        highest = np.where(np.isfinite(at.log_weight), np.fmax(highest, energy), highest)
        acceptance = np.fmax(np.exp(np.minimum(first - energy, 0)), 0) * ~is_violent
        taken = chances < acceptance
        path.append(Step(at, taken, acceptance, np.where(taken, energy, first)))
    return Trajectory(start, path, step_sizes, is_violent | (highest > first + _DIVERGENT))


def _kick(at: Position, angles: Array) -> tuple[Array, AnyArray]:
    """Half a step's, and whether a whole one would have been a divergence had it not been cut."""
    kick = angles / 2 * at.force
    if max(kick.max(), -kick.min()) <= _HARDEST_KICK:
        return kick, np.zeros(len(kick), dtype=bool)
    return kick.clip(-_HARDEST_KICK, _HARDEST_KICK), 2 * (kick * kick).max(axis=1) > _DIVERGENT


def _energy(at: Position, momentum: Array) -> Array:
    return (np.vecdot(at.normals, at.normals) + np.vecdot(momentum, momentum)) / 2 - at.log_weight
