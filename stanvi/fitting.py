"""`fit`: from a model to draws and a verdict."""

import os
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import bridgestan
import numpy as np

from stanvi import options as checks
from stanvi.errors import StanVIError, one_of, warn, whole_number
from stanvi.family.correlation import FactorCorrelation
from stanvi.family.generators import GENERATORS
from stanvi.optimize import auto
from stanvi.optimize.settings import Outcome, Settings
from stanvi.optimize.start import NoValidStartError
from stanvi.optimize.target import MeteredTarget
from stanvi.progress import progress_bar
from stanvi.results.diagnostics import diagnose
from stanvi.results.drawing import draw, plan_table, seconds_to_constrain
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit, FitInfo, Origin
from stanvi.runtime import on_first_interrupt, one_blas_thread
from stanvi.stan.data import DataLike, Values, read_values
from stanvi.stan.inits import initial_point
from stanvi.stan.model import Model, as_model
from stanvi.stan.printing import limited_prints
from stanvi.stan.threads import ThreadedTarget
from stanvi.text import PathLike

_LOG_OF_ABSURD = 230.0  # 1e100


@dataclass(frozen=True)
class Options:
    """As the user gave them; `fit` says what each means."""

    seed: int | None = None
    draws: int = 4000
    copula: str | None = None
    transform: str | Sequence[str] | None = None
    rank: int | str = "auto"
    conditional: str | bool | Sequence[str] = "auto"
    optimizer: str = "auto"
    inits: Any = None
    variables: str | Sequence[str] | None = None
    max_steps: int | None = None
    timeout: float | None = None
    threads: int = 1
    progress: bool | None = None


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
    for note in notes:
        warn(note)
    return result


def run_fit(model: Model, options: Options) -> tuple[Fit, list[str]]:
    """The fit, and what the user must be warned of."""
    started, backend = time.perf_counter(), model._backend
    if model.dimension == 0:
        raise StanVIError(f"{model.name} has no parameters, so there is no posterior to fit")
    seed = secrets.randbits(32) if options.seed is None else whole_number("seed", options.seed, 0)
    start_rng, fit_rng, draw_rng, check_rng = np.random.default_rng(seed).spawn(4)
    count = whole_number("draws", options.draws, 1)
    table = plan_table(model, count, options.variables)
    timeout = checks.check_timeout(options.timeout)
    threaded = ThreadedTarget(backend, whole_number("threads", options.threads, 1, 1024))
    with closing(threaded), limited_prints(), one_blas_thread(), np.errstate(all="ignore"):
        settings = _settings(model, options, start_rng)
        per_draw = seconds_to_constrain(model) if timeout else 0.0
        target = MeteredTarget(threaded, timeout, max(count, 1000) + 1000, per_draw)
        with on_first_interrupt(lambda: setattr(target, "interrupted", True)):
            with progress_bar(options.progress, model.name) as report:
                outcome = _optimize(
                    model, target, replace(settings, report=report), options, fit_rng
                )
            outcome = _with_overflow(model, outcome)
            sample = draw(model, threaded, outcome.member, table, count, draw_rng)
            names = model.unconstrained_names
            restricted = settings.rank not in ("auto", "full") or settings.drivers is not None
            diagnostics = diagnose(target, outcome, sample, names, restricted, check_rng)
    layer, correlation = outcome.member.layer, outcome.member.copula.correlation
    info = FitInfo(
        model.name,
        model.engine,
        options.optimizer,
        settings.copula,
        settings.transform,
        rank=correlation.rank if isinstance(correlation, FactorCorrelation) else "full",
        drivers=tuple(names[driver] for driver in layer.drivers) if layer else (),
        seed=seed,
    )
    result = Fit(
        sample.table,
        {"log_p": sample.log_p[:count], "log_q": sample.log_q[:count]},
        outcome.member,
        replace(diagnostics, seconds=time.perf_counter() - started),
        info,
        Origin(backend.coordinates, model._recipe, model),
    )
    short = [f"The fit is {diagnostics.verdict}. {diagnostics.message}"]
    return result, sample.notes + (short if diagnostics.verdict != "good" else [])


def read_inits(inits: Any) -> Draws | Values | None:
    if inits is None or isinstance(inits, Draws | Values):
        return inits
    if isinstance(inits, str | os.PathLike) and not str(inits).lstrip().startswith("{"):
        from stanvi.results import storage

        if storage.is_netcdf(inits):
            return storage.load(inits)
    return read_values(inits, "the initial values")


def _settings(model: Model, options: Options, rng: np.random.Generator) -> Settings:
    inits = read_inits(options.inits)
    defaults: FitInfo | Settings = inits.info if isinstance(inits, Fit) else Settings()
    copula, transform, steps = options.copula, options.transform, options.max_steps
    settings = Settings(
        copula=one_of("copula", defaults.copula if copula is None else copula, GENERATORS),
        transform=checks.check_transform(defaults.transform if transform is None else transform),
        rank=checks.check_rank(options.rank, model.dimension),
        drivers=checks.check_conditional(options.conditional, model._backend.coordinates),
        max_steps=None if steps is None else whole_number("max_steps", steps, 1),
    )
    if one_of("optimizer", options.optimizer, checks.OPTIMIZERS) == "adadelta":
        if settings.drivers:
            raise StanVIError("optimizer='adadelta' fits the paper's family, which has no drivers")
        settings = replace(settings, drivers=())
    if isinstance(inits, Fit) and _can_continue(inits, model, settings):
        return replace(settings, resume=inits._member)
    if isinstance(inits, Draws):
        inits = _one_draw(inits, model)
    return replace(settings, inits=initial_point(model, inits, rng) if inits else None)


def _can_continue(earlier: Fit, model: Model, settings: Settings) -> bool:
    layer, info, recipe = earlier._member.layer, earlier.info, earlier._origin.recipe
    return (
        list(earlier._origin.coordinates) == model._backend.coordinates
        and (recipe is None or model._recipe is None or recipe.data == model._recipe.data)
        and (info.copula, info.transform) == (settings.copula, settings.transform)
        and settings.rank in ("auto", info.rank)
        and (layer is None or settings.drivers in (None, tuple(layer.drivers)))
    )


def _one_draw(earlier: Draws, model: Model) -> Values:
    """Of the parameters that it shares with `model`. Means could break a constraint."""
    theirs, ours = earlier._table, plan_table(model, 1, None)
    shared = [
        name
        for name in ours.parameters or ()
        if [theirs.columns[i] for i in theirs.variables.get(name, ())]
        == [ours.columns[i] for i in ours.variables[name]]
    ]
    if not shared or not len(theirs.values):
        raise StanVIError("the fit given as inits has no draws of any of this model's parameters")
    return Values({name: earlier.stan_variable(name)[-1] for name in shared}, "the earlier fit")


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
