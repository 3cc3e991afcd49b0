"""What is done between the optimiser and the draws: the search beyond the fit."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stanvi.diagnose.layout import Layout
from stanvi.diagnose.modes.search import Explored, Part, explore
from stanvi.diagnose.scene import Scene
from stanvi.family.mixture import members_of
from stanvi.optimize.settings import Outcome, Start
from stanvi.optimize.start.search import NoValidStartError, find_starts, further_starts
from stanvi.results.records import FitRecord
from stanvi.stan.backend import Backend
from stanvi.stan.language.names import bracketed, coordinates_by_variable
from stanvi.target import MeteredTarget


def scene_of(backend: Backend, target: MeteredTarget, rng: np.random.Generator) -> Scene:
    # Only a coordinate with no constraint comes out among the parameters as it went in.
    point = np.linspace(0.1, 0.5, backend.dimension + 2)[1:-1] * math.pi / 3
    is_constrained = ~np.isin(point, backend.parameters(point[None]))
    layout = Layout(coordinates_by_variable(backend.coordinates), is_constrained)

    def label(column: int) -> str:
        return bracketed(backend.columns[column])

    return Scene(target, layout, backend.parameters, label, rng, backend.points_of)


def explored_from(
    scene: Scene,
    first: Outcome,
    resumed: FitRecord | None,
    fit_from: Callable[[Start], Outcome] | None,
    known: Sequence[Start] = (),
) -> Explored:
    """The `first` fit may have gone on from one that it `resumed`. Other modes may lie at the
    `known` starts."""
    if first.ending == "handed_over":  # the chains will look for other modes
        return Explored([Part(first, [])], 0)
    further = [*known, *(_starts_of(scene, resumed) if resumed else ())]
    explored = explore(scene, first, fit_from, further)
    heaviest, *others = explored.parts
    if heaviest.outcome.ending == "converged" and (ending := scene.target.expiry):
        # Nothing vouches for a fit whose search was cut short.
        heaviest = heaviest._replace(outcome=replace(heaviest.outcome, ending=ending))
    return explored._replace(parts=[heaviest, *others])


def cold_starts(scene: Scene) -> list[Start]:
    """The starts that a cold fit would have had, for one that was warm.

    A mode that the earlier data made slight may be the largest now, however far away it is.
    """
    with suppress(NoValidStartError):  # the earlier fit may be all that finds the support
        return [] if scene.target.expiry else find_starts(scene.target, scene.rng)
    return []


def _starts_of(scene: Scene, fit: FitRecord) -> Sequence[Start]:
    """Those that it still has; or else, if it knew of other modes, ones that find them again."""
    if fit.starts or fit.diagnostics.modes == 1 or scene.target.expiry:
        return fit.starts
    starts = find_starts(scene.target, scene.rng)
    for draws in map(scene.few_draws, members_of(fit.member)[1:]):
        center = np.median(draws, axis=0, keepdims=True)
        starts += further_starts(scene.target, starts, center, draws.std(axis=0), scene.rng)
    return starts
