"""`nuts`: the reference that a fit is checked against."""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.checked import Result
from stanvi.errors import StanVIError, one_of, warn, whole_number
from stanvi.methods.options import check_timeout
from stanvi.methods.simulating import simulated
from stanvi.reference.runs import Plan
from stanvi.reference.sampler import SAMPLERS, run_nuts
from stanvi.reference.warm_start import started
from stanvi.results.draws import Draws, by_chain, record_of
from stanvi.results.inits import InitsLike, point_from, read_inits
from stanvi.results.records import FitRecord, NutsRecord, PosteriorDiagnostics
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.loaded import Loaded
from stanvi.stan.model import Model, opened
from stanvi.stan.threads import usable_cores
from stanvi.support.memory import explaining_lack_of_memory
from stanvi.support.runtime import on_first_interrupt
from stanvi.support.text import PathLike

_WARMUP, _ADAPT_DELTA = 1000, 0.8


class NutsFit(Result[NutsRecord]):
    """Draws from Stan's NUTS. Made by `stanvi.nuts`.

    Attributes
    ----------
    diagnostics
        The ``verdict`` on the chains and its ``message``, as for a result of `sample`.
    sampler
        ``"cmdstan"`` or ``"embedded"``; or ``"fixed_param"``, for a program with no parameters.
    divergences, gradient_evaluations, seconds, seed
        The gradients include those of the warm-up.
    """

    def __init__(self, record: NutsRecord) -> None:
        super().__init__(record)
        self.sampler, self.seed, self.divergences = record.sampler, record.seed, record.divergences
        self.gradient_evaluations, self.seconds = record.gradient_evaluations, record.seconds

    @property
    def diagnostics(self) -> PosteriorDiagnostics:
        return self._record.diagnostics

    @property
    def sample_stats(self) -> dict[str, AnyArray]:
        """The sampler's statistics under ArviZ's names, each with shape (chains, draws)."""
        return by_chain(self._record)


def nuts(
    model: Model | PathLike,
    data: DataLike = None,
    *,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    adapt_delta: float | None = None,
    max_treedepth: int = 10,
    inits: InitsLike = None,
    start: Draws[FitRecord] | None = None,
    sampler: str = "auto",
    executable: PathLike | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> NutsFit:
    """Runs Stan's NUTS: through CmdStan where there is one, and otherwise the embedded sampler.

    A program with no parameters is run as a simulator.

    Parameters
    ----------
    draws, warmup
        For each chain. The warm-up is 1,000 by default, and shorter with a `start`.
    adapt_delta
        Stan's target acceptance rate: 0.8 by default, and 0.9 for the short warm-up of a good fit.
    inits
        Constrained values of some or all parameters, as a dict or a file; a number, as in Stan; a
        list with one for each chain; or an earlier result, whose draws are used.
    start
        A fit of this model. The chains start at its draws. A good one also gives the metric, and
        any other only a first guess at it.
    sampler
        ``"auto"``, ``"cmdstan"`` or ``"embedded"``.
    executable
        This model, already compiled by CmdStan.
    timeout
        Seconds for all the chains together, not counting CmdStan's compiler. After that, or at
        Ctrl-C, the draws so far are returned, and are at best "approximate". If no chain has left
        its warm-up, there is an error.
    threads
        How many chains run at once. By default, one for each core.
    """
    loaded, fit = opened(model, data), record_of(start) if isinstance(start, Draws) else start
    recipe, program = loaded.recipe, loaded.program
    one_of("sampler", sampler, SAMPLERS)
    if recipe is None or (program is None and executable is None):
        raise StanVIError("nuts needs a model made from a Stan program")
    if executable is not None and sampler == "embedded":
        raise StanVIError("an executable is for CmdStan, and can't go with sampler='embedded'")
    if not (adapt_delta is None or (isinstance(adapt_delta, float) and 0 < adapt_delta < 1)):
        raise StanVIError(f"adapt_delta must lie between 0 and 1, not {adapt_delta!r}")
    if start is not None and not isinstance(fit, FitRecord):
        raise StanVIError(f"start must be a result of stanvi.fit, not {type(start).__name__}")
    if program and program.is_random_in("transformed data") and seed not in (None, recipe.seed):
        warn(f"NUTS uses the model's seed, {recipe.seed}, to get its random data.")
    plan = Plan(
        seed=secrets.randbits(31) if seed is None else whole_number("seed", seed, 0, 2**32 - 1),
        chains=whole_number("chains", chains, 1),
        warmup=_WARMUP,
        draws=whole_number("draws", draws, 1),
        adapt_delta=_ADAPT_DELTA,
        max_treedepth=whole_number("max_treedepth", max_treedepth, 1, 30),
        threads=whole_number("threads", usable_cores() if threads is None else threads, 1),
        progress=progress,
        timeout=check_timeout(timeout),
        may_end_early=True,
    )
    if loaded.dimension == 0:
        return simulation(
            *simulated(loaded, plan.seed, plan.chains, plan.draws, None, plan.threads)
        )
    if fit:
        plan = started(plan, fit, fit.origin.model(loaded))
    if inits is not None:
        plan = replace(plan, inits=_starting_points(inits, loaded, plan))
    if warmup is not None:
        plan = replace(plan, warmup=whole_number("warmup", warmup, 0))
    plan = replace(plan, adapt_delta=adapt_delta or plan.adapt_delta)
    with explaining_lack_of_memory():
        try:
            record = run_nuts(loaded, plan, sampler, executable)
        except TimeoutError:
            raise StanVIError(
                f"NUTS reached its timeout of {plan.timeout:g} seconds before any chain had left "
                "its warm-up, so there are no draws. Allow more time, or shorten the warm-up with "
                "warmup= or start=."
            ) from None
        with on_first_interrupt(lambda: None):  # only the verdict is left to do
            for warning in (*record.notes, *record.warnings()):
                warn(warning)
    return NutsFit(record)


def simulation(record: NutsRecord, notes: list[str]) -> NutsFit:
    for note in notes:
        warn(note)
    return NutsFit(record)


def _starting_points(inits: Any, model: Loaded, plan: Plan) -> Array:
    each = list(inits) if isinstance(inits, list | tuple) else [read_inits(inits)] * plan.chains
    if len(each) != plan.chains:
        raise StanVIError(f"there are {len(each)} sets of inits for {plan.chains} chains")
    rng = np.random.default_rng(plan.seed)
    given = (read_inits(start) or read_inits({}) for start in each)
    return np.array([point_from(start, model, rng, k) for k, start in enumerate(given) if start])
