"""The posterior as seen from standard normals z, through a map such as a fit's.

There its density is N(z) · w(z). If the map is exact, the weight w is constant.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Noise
from stanvi.family.generators import Gaussian
from stanvi.family.maps.base import PulledBack
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch
from stanvi.target import Target


class Position(NamedTuple):
    """A row for each point."""

    normals: Array
    log_weight: Array  # −∞ where the model rejects
    force: Array  # the gradient of the log weight
    theta: Array
    log_density: Array  # the model's
    gradient: Array  # and its gradient

    def where(self, taken: AnyArray, other: "Position") -> "Position":
        """These rows where `taken`, and the other's elsewhere."""
        if taken.all():
            return self
        pairs = zip(self, other, strict=True)
        return Position(*(np.where(taken, new.T, old.T).T for new, old in pairs))

    def rows(self, chosen: AnyArray) -> "Position":
        return Position(*(part[chosen] for part in self))


class Latent(Protocol):
    def at(self, normals: Array) -> Position: ...


class Fitted:
    def __init__(self, target: Target, member: Member) -> None:
        # Any map from z to θ gives exact chains, so another copula's radius is left out.
        copula = replace(member.copula, generator=Gaussian.initial(target.dimension))
        self.member = member._replace(copula=copula)
        self.size = copula.correlation.noise_dimension
        self._calls = LastCalls(target)
        self._beneath = PulledBack(self._calls, member.fixed)

    def at(self, normals: Array) -> Position:
        noise = Noise(normals, np.zeros(len(normals)))
        batch = evaluate_batch(self._beneath, self.member, noise)
        force = self.member.copula.correlation.project(batch.residual)
        return Position(normals, batch.log_weights, force, *self._calls.take())


class LastCalls:
    """A target that remembers where it was asked, and its answers."""

    def __init__(self, target: Target) -> None:
        self._target, self.dimension = target, target.dimension
        self._seen: list[tuple[Array, Array, Array]] = []

    def log_density(self, points: Array) -> Array:
        return self._target.log_density(points)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._target.log_density_gradient(points)
        self._seen.append((points, values.copy(), gradients.copy()))  # a layer overwrites them
        return values, gradients

    def take(self) -> tuple[Array, ...]:
        seen, self._seen = self._seen, []
        return seen[0] if len(seen) == 1 else tuple(map(np.concatenate, zip(*seen, strict=True)))
