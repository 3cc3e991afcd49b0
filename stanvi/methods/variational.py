"""From a model to a fit: the optimiser, then the draws, then the verdict."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stanvi.diagnose.diagnostics import diagnose
from stanvi.diagnose.ridges import falls_outwards
from stanvi.errors import StanVIError, whole_number
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.maps.interpolation.layer import InterpolatedLayer
from stanvi.family.member import Member
from stanvi.methods.exploring import cold_starts, explored_from, scene_of
from stanvi.methods.focusing import focused_columns, quantities_of
from stanvi.methods.options import (
    Options,
    check_focus,
    check_seed,
    check_threads,
    check_timeout,
    settings_for,
)
from stanvi.methods.piloting import piloted
from stanvi.optimize import auto
from stanvi.optimize.settings import SMALL, Outcome, Settings, Start
from stanvi.optimize.start.search import ATTEMPTS, NoValidStartError
from stanvi.results.drawing.constraining import plan_table, seconds_to_constrain
from stanvi.results.drawing.densities import Densities
from stanvi.results.drawing.sample import DIAGNOSTIC_DRAWS, LEAST_SECONDS, densities_needed, draw
from stanvi.results.inits import Inits, Radius, read_inits
from stanvi.results.origin import Origin
from stanvi.results.records import FitInfo, FitRecord, Record
from stanvi.stan.language.names import as_declared, bracketed
from stanvi.stan.loaded import Loaded
from stanvi.stan.rejections import no_start
from stanvi.stan.session import session
from stanvi.support.arrays import TINY
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.progress import progress_bar
from stanvi.support.runtime import on_first_interrupt
from stanvi.target import MeteredTarget

_LOG_OF_ABSURD, _MOST_ABSURD = 69.0, 20  # 1e30; and how many such coordinates are looked at
_VERDICT_GRADIENTS, _VERDICT_SHARE = 500, 0.1  # the time kept back for it, at most that share


@on_first_interrupt()
@explaining_lack_of_memory()
def run_fit(
    whole: Loaded,
    options: Options,
    hands_over: bool = False,
    weighs: bool = False,
    known: Sequence[Start] = (),
) -> tuple[FitRecord, list[str]]:
    """The fit, and what went wrong with its draws. One that `hands_over` may end early.

    Its inits choose one mode, unless it `weighs` them all regardless. Other modes may lie at
    the `known` starts.
    """
    started, timeout = time.monotonic(), check_timeout(options.timeout)
    if whole.dimension == 0:
        raise StanVIError(f"{whole.name} has no parameters, so there is no posterior to fit")
    seed, count = check_seed(options.seed), whole_number("draws", options.draws, 1)
    start_rng, fit_rng, draw_rng, check_rng = np.random.default_rng(seed).spawn(4)
    model = whole.keeping(options.variables)
    table, backend = plan_table(model, count, options.variables), model.backend
    focused_columns(model, table, focus := check_focus(options.focus))  # before any work is done
    with session(backend, check_threads(options.threads)) as threaded:
        inits = read_inits(options.inits)
        weighs = weighs or not _chooses_a_mode(inits)
        settings = settings_for(whole, replace(options, inits=inits), start_rng)
        evaluations = densities_needed(model, count) + _VERDICT_GRADIENTS
        drawing = count * seconds_to_constrain(model) if timeout else 0.0
        left = timeout and max(timeout - (time.monotonic() - started), TINY)
        target = MeteredTarget(threaded, left, evaluations, drawing, threaded, model.probe)
        with on_first_interrupt(lambda: setattr(target, "interrupted", True)):
            with progress_bar(options.progress, f"Fitting {model.name}") as report:
                settings = replace(settings, report=report)
                optimize = partial(_optimize, model, target, options.optimizer, fit_rng)
                fit_from = partial(_from_start, optimize, settings)
                may_pilot = not (hands_over or options.shapes_the_fit) and model.dimension > SMALL
                outcome = optimize(
                    replace(settings, hands_over=hands_over or may_pilot, is_patient=may_pilot)
                )
                scene = scene_of(backend, target, check_rng)
                quantities = quantities_of(model, threaded, table, focus, outcome.member)
                if outcome.ending == "handed_over" and may_pilot:
                    outcome = piloted(scene, outcome, settings, quantities) or optimize(settings)
                if weighs and settings.earlier and isinstance(inits, FitRecord):
                    known = [*known, *cold_starts(scene)]
                earlier = inits if isinstance(inits, FitRecord) and settings.resume else None
                explored = explored_from(
                    scene, outcome, earlier, fit_from if weighs else None, known
                )
            if outcome.ending == "handed_over":
                count = min(count, DIAGNOSTIC_DRAWS)
            target.release_kept_time()
            kept = min(
                _VERDICT_GRADIENTS * target.seconds_per_call, _VERDICT_SHARE * target.timeout
            )
            sample = draw(
                model,
                threaded,
                explored.distribution,
                table,
                count,
                draw_rng,
                max(target.deadline - kept, started + LEAST_SECONDS),
            )
            restricted = settings.rank not in ("auto", "full") or settings.drivers is not None
            names = as_declared(backend.coordinates, backend.columns[: backend.parameter_count])
            diagnostics, doubts = diagnose(scene, explored, sample, quantities, names, restricted)
    origin = Origin.of(whole)
    fit = FitRecord(
        table=sample.table,
        statistics=Densities(sample, origin),
        origin=origin,
        member=explored.distribution,
        modes=explored.modes,
        diagnostics=replace(diagnostics, seconds=time.monotonic() - started),
        doubts=doubts,
        info=_info(model, explored.parts[0].outcome.member, settings, options.optimizer, seed),
        starts=[*outcome.starts, *known] if outcome.ending != "converged" else (),
    )
    return fit, sample.notes


def _chooses_a_mode(inits: Inits | None) -> bool:
    if isinstance(inits, Record):
        is_unfinished = isinstance(inits, FitRecord) and not inits.diagnostics.converged
        return not (is_unfinished or len(inits.modes) > 1)
    return not isinstance(inits, Radius | None)


def _from_start(
    optimize: Callable[[Settings], Outcome], settings: Settings, start: Start
) -> Outcome:
    return optimize(replace(settings, start=start, inits=None, resume=None, earlier=None))


def _info(model: Loaded, member: Member, settings: Settings, optimizer: str, seed: int) -> FitInfo:
    correlation, drivers = member.copula.correlation, member.drivers
    if settings.drivers and set(drivers) <= set(settings.drivers):
        drivers = sorted(drivers, key=settings.drivers.index)  # in the order they were named
    layer = member.gaussian_layer
    factors = correlation if isinstance(correlation, FactorCorrelation) else None
    return FitInfo(
        model.name,
        model.engine,
        optimizer,
        settings.copula,
        settings.transform,
        rank=factors.rank if factors else "full",
        drivers=tuple(bracketed(model.backend.coordinates[driver]) for driver in drivers),
        seed=seed,
        links=layer.links if isinstance(layer, InterpolatedLayer) and not len(layer.drivers) else 0,
    )


def _with_overflow(model: Loaded, target: MeteredTarget, outcome: Outcome) -> Outcome:
    """A parameter that runs away is stopped by overflow, which the optimiser can't see.

    A proper posterior may reach as far, but then its density falls further out.
    """
    backend, margins = model.backend, outcome.member.copula.margins
    far = np.argsort(-np.abs(margins.location))[:_MOST_ABSURD]
    if not len(far := far[np.abs(margins.location[far]) > _LOG_OF_ABSURD]):
        return outcome
    names = as_declared(backend.coordinates, backend.columns[: backend.parameter_count])
    values = backend.parameters(margins.location[None])[0]
    for index in far.tolist():
        if names[index] == bracketed(name := backend.coordinates[index]):  # or it is no element
            is_absurd = not abs(np.log(abs(values[backend.columns.index(name)]))) < _LOG_OF_ABSURD
            if is_absurd and not falls_outwards(target, outcome.member, index):
                return replace(outcome, ending="runaway", moving_most=index)
    return outcome


def _optimize(
    model: Loaded,
    target: MeteredTarget,
    optimizer: str,
    rng: np.random.Generator,
    settings: Settings,
) -> Outcome:
    try:
        if optimizer == "auto":
            return _with_overflow(model, target, auto.optimize(target, settings, rng))
        from stanvi.optimize import adadelta  # it needs SciPy, which is slow to import

        outcome = adadelta.optimize(target, settings, rng)
        target.note("Ran ADADELTA")
        return _with_overflow(model, target, outcome)
    except NoValidStartError as error:
        raise no_start(model, error.point, ATTEMPTS) from None
