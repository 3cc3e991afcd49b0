"""A mixture of members of the family, one for each mode of the posterior."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Noise
from stanvi.family.member import Member


class MixedNoise(NamedTuple):
    labels: AnyArray  # each draw's member
    each: list[Noise]


class Mixture(NamedTuple):
    members: tuple[Member, ...]  # the heaviest first
    masses: Array

    @property
    def drivers(self) -> list[int]:
        return list(dict.fromkeys(driver for member in self.members for driver in member.drivers))

    @property
    def dimension(self) -> int:
        return self.members[0].dimension

    @property
    def num_parameters(self) -> int:
        return sum(member.num_parameters + 1 for member in self.members) - 1

    @property
    def chunk_rows(self) -> int:
        return self.members[0].chunk_rows

    def noise(self, size: int, rng: np.random.Generator) -> MixedNoise:
        """Each member has its share of the draws as nearly as can be, in a random order."""
        labels = shared_out(self.masses, size, rng)
        counts = np.bincount(labels, minlength=len(self.members))
        pairs = zip(self.members, counts.tolist(), strict=True)
        return MixedNoise(labels, [member.noise(count, rng) for member, count in pairs])

    def draw(self, noise: MixedNoise) -> tuple[Array, Array]:
        """θ and log q(θ)."""
        theta = np.empty((len(noise.labels), self.dimension))
        for label in np.unique(noise.labels):
            theta[noise.labels == label] = self.members[label].draw(noise.each[label])[0]
        return theta, self.log_density(theta)

    def chunks(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        for start in range(0, size, self.chunk_rows):
            yield self.draw(self.noise(min(self.chunk_rows, size - start), rng))

    def log_density(self, theta: Array) -> Array:
        return self.combined([member.log_density(theta) for member in self.members])

    def combined(self, log_densities: list[Array]) -> Array:
        """From each member's own, which is NaN where it is too far out to compute."""
        terms = np.log(self.masses)[:, None] + np.array(log_densities)
        total = np.logaddexp.reduce(np.fmax(terms, -np.inf), axis=0)
        return np.where(np.isnan(terms).all(axis=0), np.nan, total)


Distribution = Member | Mixture


def mixture_of(members: Sequence[Member], masses: Sequence[float]) -> Distribution:
    return Mixture(tuple(members), np.array(masses)) if len(members) > 1 else members[0]


def members_of(distribution: Distribution) -> tuple[Member, ...]:
    return distribution.members if isinstance(distribution, Mixture) else (distribution,)


def shared_out(masses: Array, size: int, rng: np.random.Generator) -> AnyArray:
    """So many labels, by systematic sampling, and shuffled."""
    marks = rng.permutation((np.arange(size) + rng.random()) / size)
    return np.searchsorted(np.cumsum(masses)[:-1], marks)
