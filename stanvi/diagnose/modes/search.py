"""From a first fit to one for each mode that matters, with its mass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.atlas import NEGLIGIBLE, Atlas, Basin
from stanvi.diagnose.modes.driver_modes import second_mode_draws
from stanvi.diagnose.modes.footholds import footholds
from stanvi.diagnose.modes.masses import MOST_SHOWN, Mode, by_importance, log_weights_in, weighed
from stanvi.diagnose.ridges import Ridge, follow_ridges
from stanvi.diagnose.scene import Scene
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.member import Member
from stanvi.family.mixture import Distribution, mixture_of
from stanvi.optimize.settings import Outcome, Start
from stanvi.optimize.start.rounding import is_lost_in_rounding
from stanvi.optimize.start.search import further_starts

_MOST_FITS = 12
_INSIDE = 0.9  # of its draws; a fit that presses on its walls has found no mode


class Part(NamedTuple):
    """The fit of one mode."""

    outcome: Outcome
    ridges: list[Ridge]
    mode: Mode | None = None  # if the posterior has others, or copies of this one
    log_weights: Array = np.zeros(0)  # if it was weighed against others


class Explored(NamedTuple):
    parts: list[Part]  # the heaviest first
    unweighed: int  # further modes, with their copies, that have no fit

    @property
    def modes(self) -> tuple[Mode, ...]:
        return tuple(part.mode for part in self.parts if part.mode)

    @property
    def masses(self) -> Array:
        return np.array([mode.mass for mode in self.modes] or [1.0])

    @property
    def distribution(self) -> Distribution:
        return mixture_of([part.outcome.member for part in self.parts], self.masses.tolist())


def explore(
    scene: Scene,
    first: Outcome,
    fit_from: Callable[[Start], Outcome] | None,
    further: Sequence[Start] = (),
) -> Explored:
    """Beside those of its own starts and these `further` ones, it looks for modes around each fit.

    Without `fit_from`, the other modes are only counted.
    """
    target, spent = scene.target, scene.target.gradient_evaluations

    def basin_of(outcome: Outcome) -> Basin:
        start = outcome.starts[0] if outcome.starts else None
        return Basin(scene.few_draws(outcome.member), start, outcome.member.drivers)

    def ridges_of(outcome: Outcome) -> list[Ridge]:
        is_final = outcome.ending == "converged"
        return follow_ridges(scene, outcome.member, spent) if is_final else []

    def looked_around(basin: Basin, outcome: Outcome) -> Part:
        ridges = ridges_of(outcome)
        _look_around(scene, atlas, basin, outcome.member, ridges)
        target.note("Looked beyond the fit for long tails and other modes")
        return Part(outcome, ridges)

    atlas = Atlas(scene, home := basin_of(first), [*first.starts[1:], *further])
    fitted = {home: looked_around(home, first)}
    for _ in range(_MOST_FITS - 1):
        waiting = atlas.waiting(list(fitted))
        if not (waiting and fit_from and first.ending == "converged") or target.expiry:
            break
        rough, others = atlas.nearest_copy(waiting[0], home), list(fitted)
        assert rough.start
        # A start may be far too narrow. Without walls, a small mode's fit slides into a large one.
        with target.confined(cell := atlas.cell(rough, others, least_share=0.5)):
            outcome = fit_from(rough.start)
        if target.expiry:
            break
        basin = basin_of(outcome)
        is_inside = cell.contains(basin.draws).mean() > _INSIDE
        is_mode = is_inside and not is_lost_in_rounding(target, basin.draws[:1])[0]
        if atlas.replace(rough, basin if is_mode else None, others):
            fitted[basin] = looked_around(basin, outcome)
    waiting = atlas.waiting(list(fitted))
    if len(fitted) > 1:
        fitted = _with_masses(scene, atlas, fitted, waiting)
    known, parts = [*fitted, *waiting], []
    for basin, mode in zip(fitted, _described(scene, atlas, list(fitted), known), strict=True):
        part = fitted[basin]
        if mode:
            masses = part.mode or mode
            with target.confined(mode.cell):  # or else a ridge would count its neighbour's mass
                ridges = ridges_of(part.outcome)
            mode = mode._replace(mass=masses.mass, mass_se=masses.mass_se)
        parts.append(part._replace(mode=mode, ridges=ridges if mode else part.ridges))
    if parts[0].mode:
        target.note(f"Described the modes, of which {len(parts)} have a fit")
    return Explored(parts, sum(map(atlas.copies, waiting)))


def explore_around(
    scene: Scene, draws: Array, member: Member, starts: Sequence[Start]
) -> tuple[tuple[Mode, ...], int]:
    """The mode that some chains are in, if it is not alone; and how many others there are.

    An unfinished fit is so narrow that the rest of its own mode can pass for another.
    """
    drivers = member.drivers or scene.layout.hyperparameters().tolist()
    atlas = Atlas(scene, home := Basin(draws, starts[0] if starts else None, drivers), starts[1:])
    _look_around(scene, atlas, home, member, [])
    waiting = atlas.waiting([home])
    (mode,) = _described(scene, atlas, [home], [home, *waiting])
    return (mode,) if mode else (), sum(map(atlas.copies, waiting))


def _look_around(
    scene: Scene, atlas: Atlas, basin: Basin, member: Member, ridges: Sequence[Ridge]
) -> None:
    target, layer = scene.target, member.gaussian_layer
    with target.probing(basin.draws[:1]):
        if not target.expiry:
            _climb_from(scene, atlas, basin, footholds(scene, basin.draws, ridges))
        if not target.expiry:
            _climb_from(scene, atlas, basin, atlas.relabel(basin))
    if isinstance(layer, CurvatureLayer) and atlas.is_single and not target.expiry:
        draws = second_mode_draws(target, layer, basin.draws, scene.rng)
        if draws is not None:
            atlas.place(Basin(draws, Start(draws.mean(axis=0), draws.std(axis=0), np.inf)))


def _climb_from(scene: Scene, atlas: Atlas, basin: Basin, points: Array) -> None:
    """Adds to the atlas whatever modes these points around the basin lead to."""
    if not len(points):
        return
    target, spread, rng = scene.target, basin.spread, scene.rng
    if not atlas.starts:  # a fit that went on from another has no start to compare with
        atlas.starts += further_starts(target, [], basin.center[None], spread, rng)
    atlas.add(further_starts(target, atlas.starts or [basin.as_start()], points, spread, rng))


def _with_masses(
    scene: Scene, atlas: Atlas, fitted: dict[Basin, Part], waiting: list[Basin]
) -> dict[Basin, Part]:
    """The heaviest first, and without those that have next to none."""
    modes = [Mode(1, 0, atlas.copies(b), atlas.cell(b, [*fitted, *waiting]), {}) for b in fitted]
    weights = [
        log_weights_in(scene.target, part.outcome.member, mode.cell, scene.rng)
        for part, mode in zip(fitted.values(), modes, strict=True)
    ]
    estimates, basins = list(map(by_importance, weights)), list(fitted)
    masses = np.array([(mode.mass, mode.mass_se) for mode in weighed(modes, estimates)])
    order = np.argsort(-masses[:, 0], kind="stable")
    kept = [k for k in order if masses[k, 0] > 0 and masses[k].sum() > np.exp(-NEGLIGIBLE)]
    modes = weighed([modes[k] for k in kept], [estimates[k] for k in kept])
    return {
        basins[k]: fitted[basins[k]]._replace(mode=mode, log_weights=weights[k])
        for k, mode in zip(kept, modes, strict=True)
    }


def _described(
    scene: Scene, atlas: Atlas, basins: list[Basin], known: list[Basin]
) -> Sequence[Mode | None]:
    """None for a mode that is alone. Each has a mass of one."""
    every = [own for basin in known for own in (basin, *basin.copies)]
    if len(every) == 1:
        return [None]
    values = [scene.parameters(basin.draws) for basin in every]
    medians = {basin: np.median(own, axis=0) for basin, own in zip(every, values, strict=True)}
    gaps = np.ptp(list(medians.values()), axis=0) / np.mean([v.std(axis=0) for v in values], axis=0)
    shown = np.argsort(-np.nan_to_num(gaps), kind="stable")[:MOST_SHOWN].tolist()
    centers = [{scene.label(c): float(medians[basin][c]) for c in shown} for basin in basins]
    return [
        Mode(1.0, 0.0, atlas.copies(basin), atlas.cell(basin, known), center)
        for basin, center in zip(basins, centers, strict=True)
    ]
