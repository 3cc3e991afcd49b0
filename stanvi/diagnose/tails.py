"""The mass that lies along the ridges beyond q's, and how far it would move a marginal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.latent import Fitted
from stanvi.diagnose.quantities import LOG_DENSITY, Quantities
from stanvi.diagnose.ridges import FARTHEST, Ridge, remeasured
from stanvi.diagnose.scene import Scene
from stanvi.family.member import Member
from stanvi.family.mixture import Distribution
from stanvi.optimize.start.rounding import sound_length
from stanvi.support.arrays import TINY

_FRACTIONS = (np.arange(8) + 0.5) / 8  # of a stride
_KNOTS = np.append(0, np.geomspace(2, 2 * FARTHEST, 60))  # at which q's own margin is found
_SLIGHT = 0.06  # a mass times its distance in q's sds
_MOST_KEPT, _PAIRS, _HIGHEST, _HUGE = 3, 8, 100.0, 1e100
_UNDERVISITED = 5  # times fewer draws than there should be; the masses are too rough for less


class Tail(NamedTuple):
    coordinate: int
    points: Array  # from the inside out
    parameters: Array  # the same, as the user declared them
    values: Array  # the judged quantities there
    start: Array  # the parameters where the ridge leaves q's centre
    masses: Array  # about each point, beyond q's own and as a multiple of all of q's
    distance: float  # of that mass on average, in q's sds
    is_endless: bool  # its mass was still growing where the search ended


def bulk_of(scene: Scene, distribution: Distribution, quantities: Quantities) -> Array:
    """Returns the judged values of a few draws, against which a tail's weight is measured."""
    points = scene.few_draws(distribution)
    return quantities.values(points, scene.parameters(points))


def missed_tails(
    scene: Scene, member: Member, quantities: Quantities, ridges: Sequence[Ridge]
) -> list[Tail]:
    """Returns the heaviest few of the tails along these ridges."""
    if not ridges or quantities.names == (LOG_DENSITY,):
        return []
    fitted, generator, rng = Fitted(scene.target, member), member.copula.generator, scene.rng
    of_q = generator.marginal_log_density(_KNOTS**2, 1)

    def excess(ridge: Ridge) -> tuple[Array, Array]:
        """Some distances in each stride but the first, and the masses about them beyond q's.

        Within a stride, the log density is taken to be linear in t², as a normal's is.
        """
        strides = np.diff(ridge.distances)[1:, None]
        grid = ridge.distances[1:-1, None] + strides * _FRACTIONS
        log_densities = np.clip(ridge.log_densities + of_q[0], -_HIGHEST, _HIGHEST)
        of_p = np.interp(grid**2, ridge.distances**2, log_densities)
        more = np.exp(of_p) - np.exp(np.interp(grid**2, _KNOTS**2, of_q))
        return grid, np.maximum(more, 0) * strides / len(_FRACTIONS)

    def moment(ridge: Ridge) -> float:
        return float(np.vdot(*excess(ridge)))

    tails, tried = [], 0
    for ridge in sorted(ridges, key=moment, reverse=True):
        if tried == _MOST_KEPT or moment(ridge) <= _SLIGHT:
            break
        ridge = ridge.shortened(max(sound_length(scene.target, ridge.points), 1))
        if moment(ridge) > _SLIGHT:
            tried += 1
            grid, masses = excess(remeasured(fitted, ridge, _PAIRS, rng))
            totals, points = masses.sum(axis=1), ridge.points[1:]
            along = (masses @ _FRACTIONS / (totals + TINY))[:, None]
            points = points[:-1] + along * np.diff(points, axis=0)
            is_endless = bool(ridge.distances[-1] >= FARTHEST and totals[-1] >= totals[-2] > 0)
            kept = (totals > 0) & np.isfinite(points).all(axis=1)
            if kept.any():
                path = np.vstack([ridge.points[0], points[kept]])
                parameters = scene.parameters(path)
                parameters, values = (
                    np.nan_to_num(each).clip(-_HUGE, _HUGE)
                    for each in (parameters, quantities.values(path, parameters))
                )
                places = points[kept], parameters[1:], values[1:], parameters[0]
                reach = float(np.average(grid, weights=masses)), is_endless
                tails.append(Tail(ridge.coordinate, *places, totals[kept], *reach))
    return tails


def unvisited(tail: Tail, draws: Array) -> Tail:
    """What is left of it beyond some chains' draws of the parameters."""
    masses, center = tail.masses, np.median(draws, axis=0)
    # The parameter that the ridge moves most. A poor q's ridges are also off in those that stay.
    column = _shifts(tail.parameters - tail.start + center, masses, draws).argmax()
    drawn, along = draws[:, column] - center[column], tail.parameters[:, column] - center[column]
    side = np.sign(masses @ along)
    seen = (side * drawn >= side * along[:, None]).mean(axis=1)
    left = _UNDERVISITED * seen < (np.cumsum(masses[::-1])[::-1] - masses / 2) / (1 + masses.sum())
    masses = masses[left] / (1 + masses[~left].sum())
    places = {name: getattr(tail, name)[left] for name in ("points", "parameters", "values")}
    return tail._replace(masses=masses, **places)


def tail_error(tails: Sequence[Tail], draws: Array) -> tuple[float, Tail | None]:
    """The most that a margin's tails would move these draws of any quantity; and the heavier."""
    found: list[tuple[float, Tail | None]] = [(0.0, None)]
    for coordinate in sorted({tail.coordinate for tail in tails if len(tail.masses)}):
        own = [tail for tail in tails if tail.coordinate == coordinate]
        values, masses = np.vstack([t.values for t in own]), np.hstack([t.masses for t in own])
        heavier = max(own, key=lambda tail: tail.masses.sum())
        found.append((float(_shifts(values, masses, draws).max()), heavier))
    return max(found, key=lambda pair: pair[0])


def _shifts(values: Array, masses: Array, draws: Array) -> Array:
    """For each parameter, the Wasserstein distance that the added masses make, in the new sds."""
    mean, masses = draws.mean(axis=0), masses / (1 + masses.sum())
    gaps = values - mean
    variance = (1 - masses.sum()) * draws.var(axis=0) + masses @ gaps**2 - (masses @ gaps) ** 2
    rounding = 1e-9 * np.abs(mean) + TINY  # which is all that a constant has
    return np.nan_to_num(masses @ np.abs(gaps) / (np.sqrt(np.abs(variance)) + rounding))
