"""The posterior as seen from the standard normals z that a fit turns into draws.

There its density is N(z) · w(z), where w is the importance weight p/q. If the fit is exact, w is
constant.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Noise
from stanvi.family.generators import Gaussian
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch
from stanvi.optimize.steps.frame import Frame
from stanvi.optimize.target import Target, seen_through


class Position(NamedTuple):
    """A row for each chain."""

    normals: Array
    log_weight: Array  # −∞ where the model rejects
    force: Array  # the gradient of the log weight
    theta: Array
    log_density: Array  # the model's

    def where(self, taken: AnyArray, other: "Position") -> "Position":
        """These rows where `taken`, and the other's elsewhere."""
        pairs = zip(self, other, strict=True)
        return Position(*(np.where(taken, new.T, old.T).T for new, old in pairs))


class Latent:
    def __init__(self, target: Target, member: Member) -> None:
        # Any map from z to θ gives exact chains, so another copula's radius is left out.
        copula = replace(member.copula, generator=Gaussian.initial(target.dimension))
        self.member = member._replace(copula=copula)
        self.size = copula.correlation.noise_dimension
        self._calls = _LastCalls(target)
        self._frame = Frame(seen_through(self._calls, member.curvature))

    def at(self, normals: Array) -> Position:
        noise = Noise(normals, np.zeros(len(normals)))
        batch = evaluate_batch(self._frame, self.member, noise)
        force = self.member.copula.correlation.project(batch.residual)
        return Position(normals, batch.log_weights, force, *self._calls.take())


class _LastCalls:
    """A target that remembers where it was asked, and its answers."""

    def __init__(self, target: Target) -> None:
        self._target, self.dimension = target, target.dimension
        self._seen: list[tuple[Array, Array]] = []

    def log_density(self, points: Array) -> Array:
        return self._target.log_density(points)

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._target.log_density_gradient(points)
        self._seen.append((points, values.copy()))
        return values, gradients

    def take(self) -> tuple[Array, Array]:
        seen, self._seen = self._seen, []
        return np.concatenate([s[0] for s in seen]), np.concatenate([s[1] for s in seen])
