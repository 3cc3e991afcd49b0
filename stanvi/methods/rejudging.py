"""A new verdict on an earlier fit, for other quantities than it was judged by."""

import time
from dataclasses import replace

import numpy as np

from stanvi.diagnose.diagnostics import diagnose
from stanvi.diagnose.modes.masses import log_weights_in
from stanvi.diagnose.modes.search import Explored, Part
from stanvi.diagnose.ridges import follow_ridges
from stanvi.diagnose.scene import Scene
from stanvi.family.mixture import members_of
from stanvi.methods.exploring import scene_of
from stanvi.methods.focusing import quantities_of
from stanvi.methods.rungs.ladder import Request
from stanvi.optimize.settings import Outcome
from stanvi.results.drawing.constraining import plan_table
from stanvi.results.drawing.sample import draw
from stanvi.results.records import FitRecord
from stanvi.stan.language.names import as_declared
from stanvi.stan.loaded import Loaded
from stanvi.stan.session import session
from stanvi.target import MeteredTarget

_DRAWS = 4000  # as many as a verdict usually has


def rejudged(
    fit: FitRecord, whole: Loaded, request: Request, rng: np.random.Generator
) -> FitRecord:
    """Returns the fit with its own draws, and a verdict on the variables or focus of `request`.

    One that didn't converge is unreliable whatever is judged, and is returned as it is.
    """
    if not fit.diagnostics.converged:
        return fit
    began, model, before = time.monotonic(), whole.keeping(request.variables), fit.diagnostics
    backend, table = model.backend, plan_table(model, _DRAWS, request.variables)
    names = as_declared(backend.coordinates, backend.columns[: backend.parameter_count])
    with session(backend, request.threads) as threaded:
        scene = scene_of(backend, MeteredTarget(threaded, threads=threaded, probe=model.probe), rng)
        quantities = quantities_of(model, threaded, table, request.focus, fit.member)
        explored = _explored(scene, fit)
        sample = draw(model, threaded, fit.member, table, _DRAWS, rng)
        found, doubts = diagnose(scene, explored, sample, quantities, names, restricted=False)
    found = replace(
        found,
        gradient_evaluations=before.gradient_evaluations + found.gradient_evaluations,
        density_evaluations=before.density_evaluations + found.density_evaluations,
        seconds=before.seconds + time.monotonic() - began,
        stages=before.stages + found.stages,
    )
    return replace(fit, diagnostics=found, doubts=doubts)


def _explored(scene: Scene, fit: FitRecord) -> Explored:
    """Returns the fit's modes as the search left them, with their ridges followed again."""
    found, members, parts = fit.diagnostics, members_of(fit.member), []
    for member, mode in zip(members, fit.modes or [None], strict=True):
        with scene.target.confined(mode.cell if mode else None):
            ridges = follow_ridges(scene, member, found.gradient_evaluations)
        part = Part(Outcome(member, "converged", found.elbo_trace.tolist(), None, []), ridges, mode)
        if mode and len(members) > 1:
            log_weights = log_weights_in(scene.target, member, mode.cell, scene.rng)
            part = part._replace(log_weights=log_weights)
        parts.append(part)
    return Explored(parts, fit.unweighed)
