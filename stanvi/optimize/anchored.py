"""The ascent beneath a layer that already has the drivers' posterior, as a pilot run found it.

The ELBO pulls the drivers towards where the rest fit best. Where it pulls them further than the
pilot's noise, they are held still, and only the other coordinates ascend.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Layer, Map
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.auto import corrected
from stanvi.optimize.settings import Outcome, Settings, Start
from stanvi.optimize.stopping import ROUGH
from stanvi.optimize.structure import growth
from stanvi.target import Halt, MeteredTarget

_WINDOWS = 2


@dataclass(frozen=True, eq=False)
class _Anchor(Map):
    """The identity, but that these coordinates feel only the pull of a standard normal."""

    held: AnyArray

    def inverse(self, outer: Array) -> Array:
        return outer

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        values, gradients = density(inner)
        gradients[:, self.held] = -inner[:, self.held]
        return values, gradients


class Pilot(NamedTuple):
    error_of: Callable[[Member], float]  # the worst marginal's, against the pilot's draws
    noise: float


class _Candidate(NamedTuple):
    error: float
    member: Member
    how: str


def fitted_beneath(
    target: MeteredTarget,
    layer: Layer,
    pilot: Pilot,
    rough: Outcome,
    settings: Settings,
    rng: np.random.Generator,
) -> Outcome:
    """The first candidate that agrees with the pilot, or else the nearest."""
    size, trace = target.dimension, list(rough.trace)
    standard = growth.from_start(Start(np.zeros(size), np.ones(size), 0.0), settings, False)

    def ascent_beneath(*maps: Map) -> Ascent:
        ascent = Ascent(target, standard.beneath(*maps), settings, rng, trace)
        ascent.approach(ROUGH, _WINDOWS)
        return ascent

    def candidates() -> Iterator[_Candidate]:
        with suppress(Halt):
            free = ascent_beneath(layer)
            if pilot.error_of(free.result) <= pilot.noise:
                free.converge()
                member = corrected(free)
                yield _Candidate(pilot.error_of(member), member, "after a free ascent")
        with suppress(Halt):
            member = ascent_beneath(layer, _Anchor(layer.drivers)).best.beneath(layer)
            yield _Candidate(pilot.error_of(member), member, "with its drivers held")
        member = standard.beneath(layer)
        yield _Candidate(pilot.error_of(member), member, "with no ascent")

    seen = []
    for candidate in candidates():
        seen.append(candidate)
        if candidate.error <= pilot.noise:
            break
    error, member, how = min(seen, key=lambda candidate: candidate.error)
    target.note(f"Kept the learned layer {how}, at {error:.2f} sd from the pilot")
    ending = target.expiry or "converged"
    return Outcome(member, ending, trace, None, rough.starts, max(error, pilot.noise))
