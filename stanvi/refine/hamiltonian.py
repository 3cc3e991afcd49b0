"""One Metropolis-adjusted Hamiltonian trajectory, for many chains at once.

The Gaussian part of the energy is integrated exactly, as a rotation, and only the gradient of the
log weight kicks (split HMC: Shahbaba, Lan, Johnson & Neal 2014). So the better the map, the longer
the steps can be. A step has two stages (Blanes, Casas & Sanz-Serna 2014). The end of every step
gets a Metropolis test of its own against the start, which makes it an exact draw too (recycled HMC:
Nishimura & Dunson 2020). A chain whose steps prove too long may go again with shorter ones (delayed
rejection: Modi, Barnett & Carpenter 2024).

Only the size of each momentum is drawn afresh, and its sign carries on from the last trajectory.
That renews the energy, on which a scale waits, while a slow coordinate keeps its heading.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import Latent, Position

STAGES = 2  # gradients in a step
_OUTER_KICK = 0.21  # the share of a step's kick that comes at either end
# Ranges of the energy along a path: one that is tried again, and one that Stan calls divergent.
# If only the latter were tried again, chains could miss a funnel's neck without a sign.
_UNSTABLE, _DIVERGENT = 10.0, 1000.0
_DIVISIONS = 1, 3, 9  # of the step, in each attempt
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
    steps: list[Step]  # of the first attempt
    step_sizes: Array
    end: Position
    headings: Array  # the momenta at the end; a chain that was rejected has turned round
    is_unstable: AnyArray
    is_blocked: AnyArray  # it was unstable with the shortest steps that were tried
    diverging: AnyArray  # and by as much as Stan calls divergent

    @property
    def is_walled(self) -> AnyArray:
        """It ended where the model rejects, which shorter steps wouldn't mend."""
        return np.isinf(self.steps[-1].proposed.log_weight) & ~self.is_unstable

    def drawn(self, step: Step, field: str) -> Array:
        """One field of the draw at a step. Whole positions would cost several times as much."""
        return np.where(step.taken, getattr(step.proposed, field).T, getattr(self.start, field).T).T


class _State(NamedTuple):
    at: Position
    momentum: Array
    energy: Array
    energy_range: Array  # along the way so far, so it is the same for the way back


def trajectory(
    latent: Latent,
    start: Position,
    headings: Array,
    step_sizes: Array,
    steps: int,
    rng: np.random.Generator,
    retries: bool,
) -> Trajectory:
    """Each chain has a step size of its own, and all take the same number of steps."""
    momentum = np.copysign(rng.standard_normal(start.normals.shape), headings)
    first, chances, path = _energy(start, momentum), rng.random(len(momentum)), list[Step]()
    for last in _integrated(latent, start, momentum, step_sizes, steps):
        acceptance = np.fmax(np.exp(np.minimum(first - last.energy, 0)), 0)
        acceptance *= last.energy_range < _UNSTABLE
        taken = chances < acceptance
        path.append(Step(last.at, taken, acceptance, np.where(taken, last.energy, first)))
    end, ranges = last.at.where(path[-1].taken, start), last.energy_range.copy()
    onward: Array = np.where(path[-1].taken[:, None], last.momentum, -momentum)
    for attempt, division in enumerate(_DIVISIONS[1:] if retries else (), 1):
        if not len(rows := np.flatnonzero(ranges >= _UNSTABLE)):
            break
        sizes = step_sizes[rows]
        again = _arrival(latent, start.rows(rows), momentum[rows], sizes, steps, division)
        ranges[rows] = again.energy_range
        taken = (ranges[rows] < _UNSTABLE) & (np.log(chances[rows]) < first[rows] - again.energy)
        # The move is reversible only if the longer steps fail on the way back too.
        for earlier in _DIVISIONS[:attempt]:
            if len(own := np.flatnonzero(taken)):
                back = again.at.rows(own), -again.momentum[own], sizes[own]
                taken[own] = _arrival(latent, *back, steps, earlier).energy_range >= _UNSTABLE
        for old, new in zip((*end, onward), (*again.at, again.momentum), strict=True):
            old[rows[taken]] = new[taken]
    is_unstable = last.energy_range >= _UNSTABLE
    fates = is_unstable, ranges >= _UNSTABLE, ranges > _DIVERGENT
    return Trajectory(start, path, step_sizes, end, onward, *fates)


def _arrival(
    latent: Latent, start: Position, momentum: Array, step_sizes: Array, steps: int, division: int
) -> _State:
    """With each step so divided. It ends early once every chain's fate is known."""
    enough = _DIVERGENT if division == _DIVISIONS[-1] else _UNSTABLE
    for last in _integrated(latent, start, momentum, step_sizes / division, steps * division):
        if (last.energy_range > enough).all():
            break
    return last


def _integrated(
    latent: Latent, start: Position, momentum: Array, step_sizes: Array, steps: int
) -> Iterator[_State]:
    sizes, at = step_sizes[:, None], start
    cosine, sine = np.cos(sizes / STAGES), np.sin(sizes / STAGES)
    kick, is_violent = _kick(start, _OUTER_KICK * sizes)
    lowest = highest = _energy(start, momentum)
    for _ in range(steps):
        for share in (1 / 2 - _OUTER_KICK, _OUTER_KICK):
            momentum = momentum + kick
            normals = cosine * at.normals + sine * momentum
            momentum *= cosine
            momentum -= sine * at.normals
            if is_violent.any():  # these are rejected from here on, and may as well stay at home
                normals[is_violent] = start.normals[is_violent]
            at = latent.at(normals)
            kick, is_too_hard = _kick(at, share * sizes)
            momentum += kick
            is_violent = is_violent | is_too_hard
        energy = _energy(at, momentum)
        # A point that the model rejects is a wall, and no fault of the integrator.
        seen = np.where(np.isfinite(at.log_weight), energy, np.nan)
        lowest, highest = np.fmin(lowest, seen), np.fmax(highest, seen)
        yield _State(at, momentum, energy, np.where(is_violent, np.inf, highest - lowest))


def _kick(at: Position, times: Array) -> tuple[Array, AnyArray]:
    """One of a point's two, and whether both would have been a divergence had they not been cut."""
    kick = times * at.force
    if max(kick.max(), -kick.min()) <= _HARDEST_KICK:
        return kick, np.zeros(len(kick), dtype=bool)
    return kick.clip(-_HARDEST_KICK, _HARDEST_KICK), 2 * (kick * kick).max(axis=1) > _DIVERGENT


def _energy(at: Position, momentum: Array) -> Array:
    return (np.vecdot(at.normals, at.normals) + np.vecdot(momentum, momentum)) / 2 - at.log_weight
