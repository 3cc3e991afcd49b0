"""What an optimiser is asked to do, and what it hands back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.base import GaussianLayer
from stanvi.family.member import Member
from stanvi.optimize.warm.earlier import Earlier
from stanvi.target import Ending

# Numbers of parameters. Up to the first, a dense Hessian costs next to nothing, and up to the
# second so does full rank. Beyond the third, a factorisation for each draw or step costs too much.
SMALL, MEDIUM, LARGE = 50, 150, 1100

_NEAR = 1.5  # standard deviations
Rank = int | Literal["full", "auto"]


@dataclass(frozen=True)
class Settings:
    copula: str = "gaussian"
    transform: tuple[str, ...] = ("yj",)
    rank: Rank = "auto"
    drivers: tuple[int, ...] | None = None  # None finds them; none at all leaves the layer out
    zero_sums: tuple[tuple[int, int], ...] = ()  # the coordinates of each sum_to_zero_vector
    inits: Array | None = None  # an unconstrained point that the model accepts
    start: "Start | None" = None  # which spares the search for one
    resume: Member | None = None
    earlier: Earlier | None = None  # a fit to other data, whose structure may serve again
    max_steps: int | None = None
    hands_over: bool = False  # to chains, as soon as those are the cheaper way on
    is_patient: bool = False  # the fit itself is wanted, so those chains would be only a pilot
    report: Callable[[int, float], None] = lambda steps, elbo: None


@dataclass(frozen=True)
class Outcome:
    member: Member
    ending: Ending
    trace: Sequence[float]  # each step's estimate of the ELBO
    moving_most: int | None = None  # that coordinate, at the end
    starts: list["Start"] = field(default_factory=list)  # the chosen one first
    pilot_error: float = math.inf  # the worst marginal's, against a pilot run of chains


class Location(NamedTuple):
    """A layer, and where the posterior has its mass."""

    layer: GaussianLayer
    center: Array  # θ's mean at the drivers' marginal mode
    root: Array  # a root of the drivers' covariance
    unit: Array  # the conditional standard deviations there


@dataclass(frozen=True)
class Start:
    """A Gaussian with covariance diag(scale) · root · root' · diag(scale)."""

    location: Array
    scale: Array
    elbo: float  # up to a constant that all starts share
    root: Array | None = None  # None for independent coordinates

    def is_near(self, point: Array) -> bool:
        gap = (point - self.location) / self.scale
        whitened = gap if self.root is None else np.linalg.solve(self.root, gap)
        return bool(np.abs(whitened).max() < _NEAR)
