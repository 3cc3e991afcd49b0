"""Where to start: a Gaussian from each of several climbs, of which the best is kept."""

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.optimize.climb import Waypoint, climb, evaluate
from stanvi.optimize.laplace import laplace_start
from stanvi.optimize.mean_field import mean_field_start
from stanvi.optimize.settings import Start
from stanvi.optimize.target import MeteredTarget

SMALL = 50  # up to this many parameters, a Hessian costs next to nothing
_ATTEMPTS = 100
_MAX_CLIMB = 100
_FAR = (10.0, 100.0)  # in standard deviations
_RUGGED_PAIRS = 12


class NoValidStartError(StanVIError):
    """The model rejected every point that was tried, of which `point` is the first."""

    def __init__(self, point: Array) -> None:
        super().__init__(
            f"none of {_ATTEMPTS} random starting points has a finite log density and gradient"
        )
        self.point = point


def valid_point(target: MeteredTarget, rng: np.random.Generator, guess: Array | None) -> Waypoint:
    """`guess` if the model accepts it, or else a random point that it does."""
    size = target.dimension
    point = first = rng.uniform(-2, 2, size) if guess is None else guess
    for attempt in range(_ATTEMPTS):
        here = evaluate(target, point, np.ones(size))
        if np.isfinite(here.log_density):
            return here
        # Later attempts range wider and narrower, for models that reject near the origin.
        point = rng.uniform(-1, 1, size) * (2.0 if attempt < 30 else 10 ** rng.uniform(-2, 2.5))
    raise NoValidStartError(first)


def find_starts(
    target: MeteredTarget, rng: np.random.Generator, inits: Array | None = None
) -> list[Start]:
    """The distinct starts, with the one to use first: the best, unless `inits` chose a place."""
    starts: list[Start] = []
    first = valid_point(target, rng, inits)
    _add_start(target, first, starts, rng)
    # The mirror image of the first point finds the other half of a symmetric posterior.
    for point in (-first.point, rng.uniform(-0.1, 0.1, target.dimension)):
        _add_start(target, evaluate(target, point, np.ones_like(point)), starts, rng)
        if target.dimension > SMALL and len(starts) == 2 and _agree(*starts):
            break
    if target.dimension <= SMALL:
        best = max(starts, key=lambda start: start.elbo)
        for distance in _FAR:
            offset = distance * best.scale * np.sign(rng.random(target.dimension) - 0.5)
            for point in (best.location + offset, best.location - offset):
                _add_start(target, evaluate(target, point, best.scale), starts, rng, scout=True)
        # Where the climbs have found two peaks, however unequal, there are likely more.
        if sum(start.root is not None for start in starts) > 1:
            points = rng.uniform(-2, 2, (_RUGGED_PAIRS, target.dimension))
            for point in (*points, *-points):
                here = evaluate(target, point, np.ones_like(point))
                _add_start(target, here, starts, rng, scout=True)
    chosen = 0 if inits is None else 1
    return starts[:chosen] + sorted(starts[chosen:], key=lambda start: -start.elbo)


def _agree(one: Start, other: Start) -> bool:
    """Starts with independent coordinates are narrow, and stop anywhere along a shallow ridge."""
    gap = (one.location - other.location) / np.maximum(one.scale, other.scale)
    return bool(np.mean(gap * gap) < 1)


def _add_start(
    target: MeteredTarget,
    first: Waypoint,
    starts: list[Start],
    rng: np.random.Generator,
    scout: bool = False,
) -> None:
    """A scout looks only for a regular mode that no other climb has found."""
    if not np.isfinite(first.log_density) or (starts and target.seconds_left < target.timeout / 3):
        return
    waypoints = climb(target, first, _MAX_CLIMB)
    if any(start.is_near(waypoints[-1].point) for start in starts):
        return
    found = laplace_start(target, waypoints[-1], rng) if target.dimension <= SMALL else None
    if found is None and not scout:
        found = mean_field_start(target, waypoints, rng)
    if found and not any(
        start.root is not None and start.is_near(found.location) for start in starts
    ):
        starts.append(found)
