"""Where to start: a Gaussian from each of several climbs, of which the best is kept."""

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.linalg.lbfgs import Waypoint, climb, evaluate
from stanvi.linalg.lockstep import is_short_of_time, together
from stanvi.optimize.settings import SMALL, Start
from stanvi.optimize.start.laplace import laplace_start
from stanvi.optimize.start.mean_field import mean_field_start
from stanvi.optimize.start.rounding import is_lost_in_rounding, sound_length
from stanvi.optimize.start.scans import crests
from stanvi.target import MeteredTarget

ATTEMPTS = 100
_MAX_CLIMB = 100
_FAR = np.array([[10.0], [100.0]])  # in standard deviations
_RUGGED_PAIRS, _MOST_HOPS = 12, 4
_RADIUS, _CENTRAL = 2.0, 0.1  # of random points, as in Stan; and of the one near zero
_USUAL_ATTEMPTS, _DECADES = 30, (-2, 2.5)  # after those, the radius ranges over these


class NoValidStartError(StanVIError):
    """The model rejected every point that was tried, of which `point` is the first."""

    def __init__(self, point: Array) -> None:
        super().__init__(
            f"none of {ATTEMPTS} random starting points has a finite log density and gradient"
        )
        self.point = point


def valid_point(target: MeteredTarget, rng: np.random.Generator, guess: Array | None) -> Waypoint:
    """`guess` if the model accepts it, or else a random point that it does."""
    size = target.dimension
    point = first = rng.uniform(-_RADIUS, _RADIUS, size) if guess is None else guess
    for attempt in range(ATTEMPTS):
        (here,) = evaluate(target, point[None], np.ones(size))
        if np.isfinite(here.log_density):
            return here
        # Later attempts range wider and narrower, for models that reject near the origin.
        point = rng.uniform(-1, 1, size) * (
            _RADIUS if attempt < _USUAL_ATTEMPTS else 10 ** rng.uniform(*_DECADES)
        )
    raise NoValidStartError(first)


def find_starts(
    target: MeteredTarget, rng: np.random.Generator, inits: Array | None = None
) -> list[Start]:
    """The distinct starts, with the one to use first: the best, unless `inits` chose a place."""
    first = valid_point(target, rng, inits)
    with target.probing(first.point[None]):
        starts = _starts_from(target, first, rng)
    chosen = 0 if inits is None else 1
    return starts[:chosen] + sorted(starts[chosen:], key=lambda start: -start.elbo)


def _starts_from(target: MeteredTarget, first: Waypoint, rng: np.random.Generator) -> list[Start]:
    size, starts = target.dimension, list[Start]()
    # The mirror image of the first point finds the other half of a symmetric posterior.
    points = np.array([-first.point, rng.uniform(-_CENTRAL, _CENTRAL, size)])
    mirror, central = evaluate(target, points, first.scale)
    _add_starts(target, [first, mirror, central], starts, rng)
    if size <= SMALL:
        best = max(starts, key=lambda start: start.elbo)
        offsets = _FAR * best.scale * np.sign(rng.random((len(_FAR), size)) - 0.5)
        scouts = evaluate(target, best.location + np.vstack([offsets, -offsets]), best.scale)
        _add_starts(target, scouts, starts, rng, scouting=True)
        if _is_rugged(starts):
            _search_widely(target, starts, rng)
    return starts


def further_starts(
    target: MeteredTarget, known: list[Start], points: Array, scale: Array, rng: np.random.Generator
) -> list[Start]:
    """Those that climbs from these points add to the `known` ones."""
    starts = list(known)
    _add_starts(target, evaluate(target, points, scale), starts, rng)
    if _is_rugged(starts) and not _is_rugged(known):
        _search_widely(target, starts, rng)
    return starts[len(known) :]


def _is_rugged(starts: list[Start]) -> bool:
    """Where climbs have found two peaks, however unequal, there are likely more."""
    return sum(start.root is not None for start in starts) > 1


def _search_widely(target: MeteredTarget, starts: list[Start], rng: np.random.Generator) -> None:
    """From random points, and then along lines through the best peak until none is better."""
    points = rng.uniform(-_RADIUS, _RADIUS, (_RUGGED_PAIRS, target.dimension))
    scouts = evaluate(target, np.vstack([points, -points]), np.ones(target.dimension))
    _add_starts(target, scouts, starts, rng, scouting=True)
    best = None
    for _ in range(_MOST_HOPS):
        peaks = sorted((s for s in starts if s.root is not None), key=lambda start: -start.elbo)
        if peaks[0] is best or is_short_of_time(target):
            return
        best = peaks[0]
        if len(tops := crests(target, peaks)):
            _add_starts(target, evaluate(target, tops, best.scale), starts, rng, scouting=True)


def _add_starts(
    target: MeteredTarget,
    firsts: list[Waypoint],
    starts: list[Start],
    rng: np.random.Generator,
    scouting: bool = False,
) -> None:
    """A scout looks only for a regular mode that no other climb has found."""
    if starts and is_short_of_time(target):
        return
    climbs = [climb(target, first, _MAX_CLIMB) for first in firsts if first.log_density > -np.inf]
    irregular, summits, before = list[list[Waypoint]](), list[Start](), len(starts)
    climbed = together(target, climbs)
    for waypoints in climbed:
        summit = waypoints[-1]
        if any(start.is_near(summit.point) for start in starts + summits):
            continue
        if found := target.dimension <= SMALL and laplace_start(target, summit, rng):
            _add_if_new(found, starts, len(starts))
        elif not scouting:
            irregular.append(waypoints)
            summits.append(Start(summit.point, summit.scale, -np.inf))
    searches = [
        mean_field_start(target, _short_of_rounding(target, waypoints), rng.spawn(1)[0])
        for waypoints in irregular
    ]
    for waypoints, start in zip(irregular, together(target, searches), strict=False):
        if is_lost_in_rounding(target, start.location[None])[0]:
            start = Start(waypoints[0].point, waypoints[0].scale, -np.inf)
        # The first climb's start keeps its place, as it is the one that `inits` chose.
        _add_if_new(start, starts, before if waypoints is climbed[0] else len(starts))


def _short_of_rounding(target: MeteredTarget, waypoints: list[Waypoint]) -> list[Waypoint]:
    """Returns a climb as far as its density means something, and at least its first point."""
    path = np.array([waypoint.point for waypoint in waypoints])
    if not is_lost_in_rounding(target, path[-1:])[0]:
        return waypoints
    return waypoints[: max(sound_length(target, path), 1)]


def _add_if_new(found: Start, starts: list[Start], place: int) -> None:
    if not any(start.root is not None and start.is_near(found.location) for start in starts):
        starts.insert(place, found)
