"""Points beyond a fit where the density rises again, and so which may lead to another mode."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.valleys import FRACTIONS, dips
from stanvi.diagnose.ridges import Ridge
from stanvi.diagnose.scene import Scene
from stanvi.linalg.lbfgs import climb, evaluate
from stanvi.linalg.lockstep import together
from stanvi.optimize.start.rounding import is_lost_in_rounding, sound_length
from stanvi.target import MeteredTarget

_RISE, _LEFT = 1.5, 0.7  # in log density; and the share of the fall that may be left after it
_MOST, _CLIMB, _LEVEL_DRAWS = 3, 30, 15  # points that climb, and their iterations
_FAR = 5 * 2 ** np.arange(0, 4.1, 0.5)  # in sds; a mode's near slope has two of them on it
_PLUNGE = 100  # times a normal's fall
_MULTIPLES = np.array([0.8, 0.6, 0.4, 0.2, 0, -0.25, -0.5, -0.75, -1, -1.5, -2, -3])
_MOST_COMBINED, _COMBINATIONS = 6, 8
_CLEAR = 3.5  # standard errors


def footholds(scene: Scene, draws: Array, ridges: Sequence[Ridge]) -> Array:
    """On the ridges, on straight lines far beyond the `draws`, and on the line through zero, where
    most priors are."""
    target, center, sizes = scene.target, np.median(draws, axis=0), scene.layout.sizes()
    columns = [ridge.coordinate for ridge in ridges] or scene.layout.hyperparameters().tolist()
    columns = sorted(set(columns or [0]), key=lambda column: (sizes[column], column))
    headings = _regressions(draws, columns)
    # Modes that differ in several hyperparameters at once lie along no one's line.
    if len(few := headings[sizes[columns] <= _MOST_COMBINED][:_MOST_COMBINED]) > 1:
        weights = scene.rng.standard_normal((_COMBINATIONS, len(few)))
        headings = np.vstack([headings, weights / np.linalg.norm(weights, axis=1)[:, None] @ few])
    headings = np.vstack([headings, -headings])
    paths = [(ridge.log_densities, ridge.points) for ridge in ridges]
    at_home = target.log_density(center[None])
    for some in np.array_split(headings, min(-(-headings.size // 2**16), len(headings))):
        lines = center + _FAR[:, None] * some[:, None]
        log_densities = _along(target, lines, float(at_home[0]))
        rises = (log_densities > np.minimum.accumulate(log_densities, axis=1) + _RISE).any(axis=1)
        paths += zip(log_densities[rises] - at_home, lines[rises], strict=True)
    line = _MULTIPLES[:, None] * center
    paths.append((target.log_density(line) - at_home, line))
    found = [top for path in paths if (top := _sound_top(target, *path))]
    points = np.array([point for _, point in sorted(found, key=lambda top: -top[0])[:_MOST]])
    return _beyond_valleys(target, draws, points) if found else points


def _along(target: MeteredTarget, lines: Array, at_home: float) -> Array:
    """The log densities, outwards until each line plunges.

    Beyond that lie absurd values, at which a solver in the model can take seconds to fail.
    """
    found, alive = np.full(lines.shape[:2], -np.inf), np.arange(len(lines))
    for step, distance in enumerate(_FAR):
        if len(alive):
            found[alive, step] = here = target.log_density(lines[alive, step])
            alive = alive[(here > at_home - _PLUNGE * distance**2 / 2) | (here == -np.inf)]
    return found


def _beyond_valleys(target: MeteredTarget, draws: Array, points: Array) -> Array:
    """Each climbs until it is as high as the draws are. Most are then back among them."""
    center, level = np.median(draws, axis=0), np.median(target.log_density(draws[:_LEVEL_DRAWS]))
    climbs = [climb(target, at, _CLIMB) for at in evaluate(target, points, draws.std(axis=0))]
    ends = [
        next((at for at in path if at.log_density > level), path[-1]).point
        for path in together(target, climbs)
    ]
    return np.array(
        [p for p in ends if dips(target.log_density(center + FRACTIONS * (p - center)))]
    )


def _regressions(draws: Array, columns: list[int]) -> Array:
    """How all moves as each of these goes up by its sd, but for what could be noise."""
    spread = draws.std(axis=0)
    standard = (draws - draws.mean(axis=0)) / spread
    correlations = np.nan_to_num(standard[:, columns].T @ standard / len(draws))
    return np.where(np.abs(correlations) > _CLEAR / np.sqrt(len(draws)), correlations * spread, 0)


def _sound_top(
    target: MeteredTarget, log_densities: Array, points: Array
) -> tuple[float, Array] | None:
    """Returns the height and place of a path's highest rise that is not mere rounding error."""
    top = _top_of_rise(log_densities, points)
    if top and is_lost_in_rounding(target, top[1][None])[0]:
        length = sound_length(target, points)
        return _top_of_rise(log_densities[:length], points[:length]) if length else None
    return top


def _top_of_rise(log_densities: Array, points: Array) -> tuple[float, Array] | None:
    lowest = np.minimum.accumulate(log_densities)
    is_risen = log_densities > np.maximum(lowest + _RISE, _LEFT * lowest)
    risen = np.where(is_risen & (lowest < -_RISE), log_densities, -np.inf)
    return (risen.max(), points[risen.argmax()]) if risen.max() > -np.inf else None
