"""`sample`: a fit, and then only as much more as the posterior needs."""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import bridgestan

from stanvi.errors import StanVIError, as_list, warn, whole_number
from stanvi.fitting import run_fit
from stanvi.ladder import Request
from stanvi.options import Options, check_timeout
from stanvi.refining import climb, without_chains
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit
from stanvi.results.posterior import Posterior
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.model import Model, as_model
from stanvi.support.text import PathLike

EFFECTIVE_SIZE = 600  # which leaves a worst error of 0.05 to 0.1 sd from noise alone
_OF_THE_FIT = "copula", "transform", "rank", "conditional", "optimizer", "max_steps"


def sample(
    model: Model | Fit | PathLike | bridgestan.StanModel,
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
    inits: Mapping[str, Any] | PathLike | Draws | None = None,
    variables: str | Sequence[str] | None = None,
    max_steps: int | None = None,
    timeout: float | None = None,
    threads: int = 1,
    progress: bool | None = None,
    engine: str | None = None,
) -> Posterior:
    """Draws from the posterior, by the cheapest method that can vouch for them.

    It makes a variational fit, and stops there if that is good. Otherwise it runs short, exact
    Hamiltonian chains from the fit and, should those not mix, Stan's NUTS. A result whose verdict
    isn't "good" comes with a `StanVIWarning`.

    Parameters
    ----------
    model
        As for `fit`. An earlier fit is taken as it is, unless `data` or an option asks for another.
    draws
        How many to return, rounded up to the same number from each chain. By default 4,000, or
        as many as an earlier fit has, and at least twice `effective_size`.
    effective_size
        The chains run until every parameter has so many effective draws.
    exact
        Whether to run chains even where the fit is good.
    timeout
        In seconds, for the whole. What is returned then is the best that there is.

    The other options are those of `fit`.
    """
    options = Options(
        seed, 0, copula, transform, rank, conditional, optimizer, inits, variables,
        max_steps, timeout, threads, progress,
    )  # fmt: skip
    earlier = model if isinstance(model, Fit) else None
    opened = as_model(model._origin.model() if isinstance(model, Fit) else model, data, engine)
    is_same = all(getattr(options, n) == getattr(Options, n) for n in _OF_THE_FIT)
    if earlier and is_same and data is None and inits is None:
        request = request_for(options, draws, effective_size, exact, len(earlier._table.values))
        result, notes = _refine(earlier, opened, request)
    else:
        options = replace(options, inits=earlier if inits is None else inits)
        request = request_for(options, draws, effective_size, exact)
        result, notes = run_sample(opened, options, request)
    for note in notes:
        warn(note)
    return result


def request_for(
    options: Options, draws: Any, effective_size: Any, exact: Any, usual_draws: int = Options.draws
) -> Request:
    size = whole_number("effective_size", effective_size, 1)
    if not isinstance(exact, bool):
        raise StanVIError(f"exact must be True or False, not {exact!r}")
    return Request(
        secrets.randbits(32) if options.seed is None else whole_number("seed", options.seed, 0),
        max(usual_draws, 2 * size) if draws is None else whole_number("draws", draws, 1),
        size,
        exact,
        options.variables,
        check_timeout(options.timeout),
        whole_number("threads", options.threads, 1, 1024),
        options.progress,
    )


def run_sample(model: Model, options: Options, request: Request) -> tuple[Posterior, list[str]]:
    """The result, and what the user must be warned of."""
    began = time.monotonic()
    fit, notes = run_fit(model, replace(options, seed=request.seed, draws=request.draws))
    found = fit.diagnostics
    if found.ending in ("timeout", "interrupted"):
        costs = found.gradient_evaluations, found.seconds
        return _with_notes(without_chains(fit, request.seed, found.ending, *costs), notes, [])
    if request.timeout:
        request = replace(request, timeout=request.timeout - (time.monotonic() - began))
    result, later_notes = climb(fit, model, request)
    return _with_notes(result, notes, later_notes)


def _refine(fit: Fit, model: Model, request: Request) -> tuple[Posterior, list[str]]:
    """Where the fit's draws are the answer, they are made again if others were asked for."""
    own = fit._table
    kept = list(own.variables) if request.variables is None else request.variables
    result, notes = climb(fit, model, replace(request, variables=kept))
    is_as_asked = (len(own.values), set(own.variables)) == (request.draws, set(as_list(kept)))
    if result.diagnostics.r_hat is None and not is_as_asked:
        again = fit.redraw(request.draws, seed=request.seed, variables=kept, model=model)
        found = result.diagnostics
        costs = found.gradient_evaluations, found.seconds
        result = without_chains(again, request.seed, found.ending, *costs)
    return _with_notes(result, [], notes)


def _with_notes(
    result: Posterior, of_fit: list[str], later: list[str]
) -> tuple[Posterior, list[str]]:
    found = result.diagnostics
    short = [] if found.verdict == "good" else [f"The result is {found.verdict}. {found.message}"]
    return result, (of_fit if found.r_hat is None else []) + later + short
