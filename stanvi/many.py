"""`fit_many`: one model on many data sets or seeds, on any executor."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stanvi.errors import StanVIError, listing, warn, whole_number
from stanvi.methods.executing import check_executor, run_all
from stanvi.methods.options import Options, options_from
from stanvi.methods.refining import SAMPLE_DEFAULTS, request_for, run_sample
from stanvi.methods.rungs.ladder import Request
from stanvi.methods.simulating import simulated
from stanvi.methods.variational import run_fit
from stanvi.nuts_fit import NutsFit
from stanvi.posteriors import Fit, Posterior
from stanvi.results.draws import Draws
from stanvi.results.inits import read_inits
from stanvi.stan.inputs.values import DataLike, Values, read_values
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.model import Model, opened
from stanvi.stan.recipe import Recipe, read_source
from stanvi.support.progress import counting_bar
from stanvi.support.seeds import generator_for
from stanvi.support.text import PathLike

_Result = tuple[Draws[Any], list[str]] | BaseException


class _Job(NamedTuple):
    """Holds no path: every file has been read, so a worker needs no disk in common with us."""

    model: Recipe | Loaded
    data: Values | None
    options: Options
    request: Request | None  # to go on as `sample` does


def fit_many(
    model: Model | PathLike,
    data: Sequence[DataLike] | DataLike = None,
    *,
    seeds: Iterable[int] | None = None,
    executor: Any = None,
    refine: bool = False,
    **options: Any,
) -> list[Any]:
    """Fits one model many times, and returns the results in order.

    A fit that fails leaves a `StanVIError` in its place, with a warning; the others are kept.

    Parameters
    ----------
    data
        A list of data sets, or one for every fit. By default, the model's own.
    seeds
        One for each fit. Without them, ``seed=`` gives each data set a seed of its own.
    executor
        Any ``concurrent.futures`` executor, or a Dask client. By default, a process for each core.
    refine
        Whether each result is that of `sample`, and not of `fit`.
    options
        Those of `fit`, or of `sample`. Each fit has one thread, unless `threads` says otherwise.
        `progress` counts the fits.
    """
    engine, progress = options.pop("engine", None), options.pop("progress", None)
    further = {n: options.pop(n, usual) for n, usual in SAMPLE_DEFAULTS.items() if refine}
    check_executor(executor)
    shared = options_from({"progress": False, **options, "inits": read_inits(options.get("inits"))})
    shared = dataclasses.replace(shared, threads=1) if shared.threads is None else shared
    template, request = _template(model, engine), request_for(shared, **further) if refine else None
    jobs: list[_Job | BaseException] = []
    for given, seed in _pairs(data, seeds, shared.seed):
        try:
            if given is not None and isinstance(template, Loaded):
                raise StanVIError(
                    "this model has no Stan program or library, so its data are fixed"
                )
            values = (
                None
                if given is None and isinstance(model, Model)
                else read_values(given, "the data")
            )
            if values and isinstance(template, Recipe):  # which drops what can't be pickled
                converted = template.with_data(values).data
                names = {*values.by_name, *(name for name, v in converted.items() if np.size(v))}
                values = Values({name: converted.get(name) for name in names}, values.source)
            own = request and dataclasses.replace(request, seed=seed)
            jobs.append(_Job(template, values, dataclasses.replace(shared, seed=seed), own))
        except StanVIError as error:
            jobs.append(error)
    with counting_bar(progress, f"Fitting {template.name}", len(jobs)) as tick:
        results = run_all(_work, jobs, executor, tick)
    return _report(results)


def _template(model: Model | PathLike, engine: str | None) -> Recipe | Loaded:
    if not isinstance(model, Model):
        return Recipe(read_source(model), engine or "auto")
    loaded = opened(model)
    if loaded.recipe is None:
        return loaded
    return dataclasses.replace(loaded.recipe, engine=engine or model.engine)


def _pairs(data: Any, seeds: Iterable[int] | None, seed: int | None) -> list[tuple[Any, int]]:
    several = (
        isinstance(data, Iterable)
        and not isinstance(data, str | os.PathLike)
        and not hasattr(data, "keys")
        and not hasattr(data, "columns")
    )
    sets = list(data) if several else [data]
    if seeds is None:
        if not several:
            raise StanVIError("give a list of data sets, or seeds=, to say which fits to make")
        seeds = generator_for(seed).integers(2**32, size=len(sets)).tolist()
    elif seed is not None or not isinstance(seeds, Iterable):
        raise StanVIError("give seeds= as a list, or seed= as a number, and not both")
    chosen = [whole_number("each seed", value, 0) for value in seeds]
    if several and len(sets) != len(chosen):
        raise StanVIError(f"there are {len(sets)} data sets but {len(chosen)} seeds")
    return list(zip(sets if several else sets * len(chosen), chosen, strict=True))


def _work(job: _Job) -> tuple[Draws[Any], list[str]]:
    model = job.model
    if isinstance(model, Recipe):
        model = load(model, job.data, job.options.variables)
    if (own := job.request) and model.dimension == 0:
        record, notes = simulated(model, own.seed, 1, own.draws, own.variables, own.threads)
        return NutsFit(record), notes
    if job.request:
        result, notes = run_sample(model, job.options, job.request)
        return Posterior(result), notes
    fit, notes = run_fit(model, job.options)
    return Fit(fit), notes + fit.warnings()


def _report(results: list[_Result]) -> list[Draws[Any] | StanVIError]:
    """One warning for the failures and one for the rest, however many fits there are."""
    fits: list[Draws[Any] | StanVIError] = []
    failures: dict[int, str] = {}
    notes: dict[int, str] = {}
    for position, result in enumerate(results):
        if isinstance(result, BaseException):
            error = result if isinstance(result, StanVIError) else StanVIError(repr(result))
            error.__cause__ = None if error is result else result
            fits.append(error)
            failures[position] = str(error)
        else:
            fits.append(result[0])
            notes |= {position: " ".join(result[1])} if result[1] else {}
    for what, messages in (("failed", failures), ("came with warnings", notes)):
        if messages:
            first = next(iter(messages.values()))
            warn(
                f"{len(messages)} of {len(fits)} fits {what}, at positions {listing(messages)}. "
                f"The first: {first}"
            )
    return fits
