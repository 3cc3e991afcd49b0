"""`fit`: from a model to draws and a verdict."""

import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import bridgestan
import numpy as np

from stanvi.diagnose.diagnostics import diagnose
from stanvi.errors import StanVIError, warn, whole_number
from stanvi.family.correlation import FullCorrelation
from stanvi.family.linked import LinkedCorrelation
from stanvi.family.member import Member
from stanvi.optimize import auto
from stanvi.optimize.settings import Outcome, Settings
from stanvi.optimize.start.search import NoValidStartError
from stanvi.optimize.structure.growth import factors_of
from stanvi.optimize.target import MeteredTarget
from stanvi.options import Options, check_timeout, settings_for
from stanvi.results.drawing import DIAGNOSTIC_DRAWS, draw, plan_table, seconds_to_constrain
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit, FitInfo, Origin
from stanvi.stan.engines.printing import limited_prints
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.model import Model, as_model
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.progress import progress_bar
from stanvi.support.runtime import on_first_interrupt, one_blas_thread
from stanvi.support.text import PathLike

_LOG_OF_ABSURD = 230.0  # 1e100


def fit(
    model: Model | Fit | PathLike | bridgestan.StanModel,
    data: DataLike = None,
    *,
    seed: int | None = None,
    draws: int = 4000,
    copula: str | None = None,
    transform: str | Sequence[str] | None = None,
    rank: int | str = "auto",
    conditional: str | bool | Sequence[str] = "auto",
    optimizer: str = "auto",
    inits: Mapping[str, Any] | PathLike | Draws | None = None,
    variables: str | Sequence[str] | None = None,
    max_steps: int | None = None,
    timeout: float | None = None,
    threads: int = 1,
    progress: bool | None = None,
    engine: str | None = None,
) -> Fit:
    """Fits an approximation to the posterior, draws from it, and says how far to trust it.

    A fit whose verdict isn't "good" is returned with a `StanVIWarning`. So is one that Ctrl-C,
    `timeout` or `max_steps` cut short.

    Parameters
    ----------
    model
        A `Model`, anything that `Model` takes, or an earlier fit to continue.
    data
        A dict, or a Stan JSON or R dump file.
    seed
        The same seed gives the same draws. Without one, ``fit.info.seed`` records the one used.
    draws
        How many independent draws to return.
    copula
        ``"gaussian"`` (the default), ``"t"``, ``"laplace"`` or ``"exp_power"``.
    transform
        ``"yj"`` (the default), ``"identity"``, ``"igh"``, ``"double_yj"``, or a tuple to compose.
    rank
        The correlation's number of factors (0 is mean field), ``"full"`` or ``"auto"``.
    conditional
        The parameters that others' spreads may depend on: ``"auto"``, names, or False for none.
    optimizer
        ``"auto"``, or ``"adadelta"`` for the paper's algorithm on the paper's family.
    inits
        Constrained values of some or all parameters, as a dict or file; or an earlier fit.
    variables
        The variables whose draws to keep. All, by default.
    max_steps, timeout
        Limits, in steps and in seconds.
    threads
        How many threads may share the model's evaluations. The draws don't depend on it.
    progress
        Whether to show a progress bar. By default, only in a terminal or a notebook.
    engine
        As for `Model`.
    """
    if isinstance(model, Fit):
        inits = model if inits is None else inits
        model = model._origin.model()
    options = Options(
        seed, draws, copula, transform, rank, conditional, optimizer, inits, variables,
        max_steps, timeout, threads, progress,
    )  # fmt: skip
    result, notes = run_fit(as_model(model, data, engine), options)
    for note in notes + verdict_notes(result):
        warn(note)
    return result


def run_fit(model: Model, options: Options) -> tuple[Fit, list[str]]:
    """The fit, and what went wrong with its draws."""
    started, backend = time.perf_counter(), model._backend
    if model.dimension == 0:
        raise StanVIError(f"{model.name} has no parameters, so there is no posterior to fit")
    seed = secrets.randbits(32) if options.seed is None else whole_number("seed", options.seed, 0)
    start_rng, fit_rng, draw_rng, check_rng = np.random.default_rng(seed).spawn(4)
    count = whole_number("draws", options.draws, 1)
    table = plan_table(model, count, options.variables)
    timeout = check_timeout(options.timeout)
    threaded = ThreadedTarget(backend, whole_number("threads", options.threads, 1, 1024))
    with closing(threaded), limited_prints(), one_blas_thread(), np.errstate(all="ignore"):
        settings = settings_for(model, options, start_rng)
        per_draw = seconds_to_constrain(model) if timeout else 0.0
        evaluations = max(count, DIAGNOSTIC_DRAWS) + 1000  # the diagnostics' own gradients too
        target = MeteredTarget(threaded, timeout, evaluations, per_draw, threaded)
        with on_first_interrupt(lambda: setattr(target, "interrupted", True)):
            with progress_bar(options.progress, f"Fitting {model.name}") as report:
                outcome = _optimize(
                    model, target, replace(settings, report=report), options, fit_rng
                )
            outcome = _with_overflow(model, outcome)
            sample = draw(model, threaded, outcome.member, table, count, draw_rng)
            restricted = settings.rank not in ("auto", "full") or settings.drivers is not None
            diagnostics = diagnose(target, outcome, sample, backend, restricted, check_rng)
    names, correlation = model.unconstrained_names, outcome.member.copula.correlation
    info = FitInfo(
        model.name,
        model.engine,
        options.optimizer,
        settings.copula,
        settings.transform,
        rank="full" if isinstance(correlation, FullCorrelation) else factors_of(correlation).rank,
        drivers=tuple(names[driver] for driver in _drivers(outcome.member, settings)),
        seed=seed,
        links=len(correlation.weights) if isinstance(correlation, LinkedCorrelation) else 0,
    )
    result = Fit(
        sample.table,
        {"log_p": sample.log_p[:count], "log_q": sample.log_q[:count]},
        outcome.member,
        replace(diagnostics, seconds=time.perf_counter() - started),
        info,
        Origin(backend.coordinates, model._recipe, model),
    )
    return result, sample.notes


def verdict_notes(fit: Fit) -> list[str]:
    found = fit.diagnostics
    return [] if found.verdict == "good" else [f"The fit is {found.verdict}. {found.message}"]


def _drivers(member: Member, settings: Settings) -> list[int]:
    """Those that were named keep their order."""
    return (
        sorted(member.drivers, key=settings.drivers.index)
        if settings.drivers and set(member.drivers) <= set(settings.drivers)
        else member.drivers
    )


def _with_overflow(model: Model, outcome: Outcome) -> Outcome:
    """A positive parameter that runs away is stopped by overflow, which the optimiser can't see."""
    backend, margins = model._backend, outcome.member.copula.margins
    for index in np.flatnonzero(np.abs(margins.location) > _LOG_OF_ABSURD)[:20]:
        name = backend.coordinates[index]
        if name in backend.columns:
            value = backend.constrain(margins.location[None], seed=0)[0][
                0, backend.columns.index(name)
            ]
            if not abs(np.log(abs(value))) < _LOG_OF_ABSURD:
                return replace(outcome, ending="runaway", restless=int(index))
    return outcome


def _optimize(
    model: Model,
    target: MeteredTarget,
    settings: Settings,
    options: Options,
    rng: np.random.Generator,
) -> Outcome:
    try:
        if options.optimizer == "auto":
            return auto.optimize(target, settings, rng)
        from stanvi.optimize import adadelta  # it needs SciPy, which is slow to import

        return adadelta.optimize(target, settings, rng)
    except NoValidStartError as error:
        said = model._backend.rejection(error.point)
        quote = f" At the first, the model said: {said}" if said else ""
        raise StanVIError(
            f"{error}; give inits, or check the bounds of the parameters.{quote}"
        ) from None
