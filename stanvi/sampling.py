"""`sample`: a fit, and then only as much more as the posterior needs."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import bridgestan

from stanvi.methods.options import Options, less_time_since
from stanvi.methods.refining import EFFECTIVE_SIZE, request_for, run_sample, variables_needed
from stanvi.methods.running_on import run_on
from stanvi.methods.simulating import simulated
from stanvi.nuts_fit import simulation
from stanvi.posteriors import Fit, Posterior, fit_behind, posterior_from
from stanvi.results.draws import record_of, source_of
from stanvi.results.inits import InitsLike
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.model import Model, opened
from stanvi.support.text import PathLike


def sample(
    model: Model | Fit | Posterior | PathLike | bridgestan.StanModel,
    data: DataLike = None,
    *,
    seed: int | None = None,
    draws: int | None = None,
    effective_size: int = EFFECTIVE_SIZE,
    exact: bool = False,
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
) -> Posterior:
    """Draws from the posterior, by the cheapest method that can vouch for them.

    It makes a variational fit, and stops there if that is good. Otherwise it runs exact Hamiltonian
    chains that learn the posterior's shape and, should those not mix, Stan's NUTS. A result whose
    verdict isn't "good" comes with a `StanVIWarning`.

    A program with no parameters is run as a simulator, and gives what `nuts` would.

    Parameters
    ----------
    model
        As for `fit`. An earlier fit is taken as it is, unless `data` or an option asks for another.
        With `data`, an earlier result is a warm start.
        Without, its draws are kept, and new ones are added if it has too few.
    draws
        How many to return, rounded up to the same number from each chain. By default 4,000, or
        as many as an earlier result has, and at least twice `effective_size`.
    effective_size
        The chains run until all that is judged has so many effective draws, in its bulk and tails.
    exact
        Whether to run chains even where the fit is good.
    timeout
        In seconds, for the whole. What is returned then is the best that there is.

    The other options are those of `fit`.
    """
    began, earlier = time.monotonic(), model if isinstance(model, Fit) else None
    options = Options(
        seed, 0, copula, transform, rank, conditional, optimizer, inits, variables,
        max_steps, timeout, threads, progress, focus,
    )  # fmt: skip
    further: dict[str, Any] = {"draws": draws, "effective_size": effective_size, "exact": exact}
    if earlier and data is None:
        return earlier.refine(engine=engine, **vars(options) | further)
    if isinstance(model, Posterior) and data is None:
        record = record_of(model)
        needed = variables_needed(record, options)
        loaded = opened(record.origin.model(variables=needed), None, engine)
        options = replace(options, timeout=less_time_since(began, timeout))
        return posterior_from(*run_on(record, loaded, options, further), model.fit)
    loaded = opened(source_of(model, variables), data, engine, variables)
    if loaded.dimension == 0:
        own = request_for(options, **further)
        result = simulation(*simulated(loaded, own.seed, 1, own.draws, variables, own.threads))
        return cast(Posterior, result)  # or every typed caller would have to rule this out
    inits = fit_behind(model) if inits is None and data is not None else inits
    options = replace(options, inits=inits, timeout=less_time_since(began, timeout))
    return posterior_from(*run_sample(loaded, options, request_for(options, **further)))
