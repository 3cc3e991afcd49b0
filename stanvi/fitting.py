"""`fit`: from a model to draws and a verdict."""

import time
from collections.abc import Sequence

import bridgestan

from stanvi.errors import warn
from stanvi.methods.options import Options, less_time_since
from stanvi.methods.rungs.concluding import CUT_SHORT
from stanvi.methods.variational import run_fit
from stanvi.posteriors import Fit, fit_behind
from stanvi.results.draws import record_of, source_of
from stanvi.results.inits import InitsLike
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.model import Model, opened
from stanvi.support.text import PathLike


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
    inits: InitsLike = None,
    variables: str | Sequence[str] | None = None,
    focus: str | Sequence[str] | None = None,
    max_steps: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
) -> Fit:
    """Fits an approximation to the posterior, draws from it, and says how far to trust it.

    A fit whose verdict isn't "good" is returned with a `StanVIWarning`. So is one that Ctrl-C,
    `timeout` or `max_steps` cut short. Where gradients alone can't find the posterior's shape, the
    approximation learns it from a short pilot run of chains.

    Parameters
    ----------
    model
        A `Model`, anything that `Model` takes, or an earlier fit to continue. With other `data`,
        that fit's structure is reused.
    data
        As for `Model`.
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
        Constrained values of some or all parameters, as a dict or file; or an earlier fit. A
        number starts each unconstrained parameter within so much of zero, as in Stan. Of a list,
        the fit starts from the one where the density is highest.
    variables
        The variables whose draws to keep. All, by default. Other generated quantities are skipped.
    focus
        The variables or elements that alone are judged. By default, those are the parameters, the
        log density (``"lp__"``), and all else that is kept and isn't random.
    max_steps, timeout
        Limits, in steps and in seconds. The time includes the drawing, so it may mean fewer draws.
    threads
        How many threads may share the model's evaluations. By default, one for each core where
        that pays. The draws don't depend on it.
    progress
        Whether to show a progress bar. By default, only in a terminal or a notebook.
    engine
        As for `Model`.
    """
    began = time.monotonic()
    earlier = model if isinstance(model, Fit) and data is None and inits is None else None
    focus = (earlier.diagnostics.focus or None) if earlier and focus is None else focus
    if inits is None and (isinstance(model, Fit) or data is not None):
        inits = fit_behind(model)
    loaded = opened(source_of(model, variables), data, engine, variables)
    options = Options(
        seed, draws, copula, transform, rank, conditional, optimizer, inits, variables,
        max_steps, less_time_since(began, timeout), threads, progress, focus,
    )  # fmt: skip
    record, notes = run_fit(loaded, options)
    cause = CUT_SHORT.get(record.diagnostics.ending)
    if cause and earlier and earlier.diagnostics.converged and not options.shapes_the_fit:
        record, notes = record_of(earlier), [f"{cause} This is the earlier fit."]
    for note in notes + record.warnings():
        warn(note)
    return Fit(record)
