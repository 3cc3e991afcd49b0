"""`nuts`: the reference that a fit is checked against."""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError, one_of, warn, whole_number
from stanvi.reference import runs
from stanvi.reference.deadline import call_within
from stanvi.reference.warm_start import started
from stanvi.results.drawing import plan_table
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit
from stanvi.results.table import Table
from stanvi.stan.inputs.values import DataLike
from stanvi.stan.model import Model, as_model
from stanvi.stan.threads import usable_cores
from stanvi.support.text import PathLike

if TYPE_CHECKING:
    import pandas as pd

SAMPLERS = ("auto", "cmdstan", "embedded")
_ARVIZ_NAMES = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}
_WARMUP, _ADAPT_DELTA = 1000, 0.8


class NutsFit(Draws):
    """Draws from Stan's NUTS. Made by `stanvi.nuts`.

    Attributes
    ----------
    sampler
        ``"cmdstan"`` or ``"embedded"``.
    sample_stats
        The sampler's statistics under ArviZ's names, each with shape (chains, draws).
    divergences, gradient_evaluations, seconds, seed
        The gradients are the leapfrog steps, with those of the warm-up.
    """

    def __init__(
        self,
        table: Table,
        statistics: Mapping[str, AnyArray],
        sampler: str,
        gradient_evaluations: int,
        seconds: float,
        seed: int,
    ) -> None:
        super().__init__(table, statistics)
        self.sampler, self.seed = sampler, seed
        self.gradient_evaluations, self.seconds = gradient_evaluations, seconds
        self.sample_stats = {k: v.reshape(table.chains, -1) for k, v in statistics.items()}
        self.divergences = int(statistics["diverging"].sum())

    def summary(self, variables: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """As for a fit, with R-hat and the bulk effective size."""
        return self._summary(variables, with_mixing=True)

    def save(self, path: PathLike) -> None:
        """Writes ArviZ's netCDF, which `stanvi.compare` takes as a reference."""
        from stanvi.results.storage import save_draws

        save_draws(self, path)

    def __repr__(self) -> str:
        chains = self._table.chains
        return (
            f"NUTS ({self.sampler}): {chains} chains of {len(self._table.values) // chains} draws, "
            f"{self.divergences} divergent, {self.gradient_evaluations:,} gradients"
        )

    def _attributes(self) -> dict[str, str | float]:
        return {
            "method": "nuts",
            "sampler": self.sampler,
            "seed": str(self.seed),
            "gradient_evaluations": self.gradient_evaluations,
            "seconds": self.seconds,
        }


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
    start: Fit | None = None,
    sampler: str = "auto",
    executable: PathLike | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> NutsFit:
    """Runs Stan's NUTS: through CmdStan where there is one, and otherwise the embedded sampler.

    Parameters
    ----------
    draws, warmup
        For each chain. The warm-up is 1,000 by default, and shorter with a `start`.
    adapt_delta
        Stan's target acceptance rate: 0.8 by default, and 0.9 for the short warm-up of a good fit.
    start
        A fit of this model. The chains start at its draws. A good one also gives the metric, and
        any other only a first guess at it.
    sampler
        ``"auto"``, ``"cmdstan"`` or ``"embedded"``.
    executable
        This model, already compiled by CmdStan.
    threads
        How many chains run at once. By default, one for each core.
    """
    model = as_model(model, data)
    recipe, program = model._recipe, model._program
    one_of("sampler", sampler, SAMPLERS)
    if recipe is None or (program is None and executable is None):
        raise StanVIError("nuts needs a model made from a Stan program")
    if model.dimension == 0:
        raise StanVIError(f"{model.name} has no parameters, so there is no posterior to sample")
    if executable is not None and sampler == "embedded":
        raise StanVIError("an executable is for CmdStan, and can't go with sampler='embedded'")
    if not (adapt_delta is None or (isinstance(adapt_delta, float) and 0 < adapt_delta < 1)):
        raise StanVIError(f"adapt_delta must lie between 0 and 1, not {adapt_delta!r}")
    if start is not None and not isinstance(start, Fit):
        raise StanVIError(f"start must be a result of stanvi.fit, not {type(start).__name__}")
    if program and program.has_random_data and seed not in (None, recipe.seed):
        warn(f"NUTS uses the model's seed, {recipe.seed}, to get its random data.")
    plan = runs.Plan(
        seed=secrets.randbits(31) if seed is None else whole_number("seed", seed, 0, 2**32 - 1),
        chains=whole_number("chains", chains, 1),
        warmup=_WARMUP,
        draws=whole_number("draws", draws, 1),
        adapt_delta=_ADAPT_DELTA,
        max_treedepth=whole_number("max_treedepth", max_treedepth, 1, 30),
        threads=whole_number("threads", usable_cores() if threads is None else threads, 1),
        progress=progress,
    )
    if start:
        plan = started(plan, start, start._origin.model(model))
    if warmup is not None:
        plan = replace(plan, warmup=whole_number("warmup", warmup, 0))
    plan = replace(plan, adapt_delta=adapt_delta or plan.adapt_delta)
    return run_nuts(model, plan, sampler, executable)


def can_run_nuts(model: Model) -> bool:
    """It needs the program's text."""
    return model._program is not None


def run_nuts(
    model: Model, plan: runs.Plan, sampler: str, executable: PathLike | None = None
) -> NutsFit:
    """Raises TimeoutError if the plan's time runs out."""
    recipe, program = model._recipe, model._program
    assert recipe
    if program and program.has_random_data:
        plan = replace(plan, seed=recipe.seed)
    table = plan_table(model, plan.chains * (plan.warmup + plan.draws), None)
    if executable is None and sampler != "embedded" and program:
        if installation := runs.installed_cmdstan():
            executable = runs.compile_cmdstan(program, installation)
        elif sampler == "cmdstan" or model.engine == "native":
            _need_cmdstan(recipe, sampler)
    began = time.perf_counter()
    if executable is None:
        assert program
        work = partial(runs.run_embedded, recipe, program, plan)
        # The embedded sampler hears no clock, and so can be stopped only with its process.
        run = work() if plan.timeout is None else call_within(plan.timeout, work)
    else:
        run = runs.run_cmdstan(Path(executable).expanduser(), model, recipe.data, plan)
    return _result(run, table, plan, "cmdstan" if executable else "embedded", began)


def _need_cmdstan(recipe: Any, sampler: str) -> None:
    """Raises, unless the embedded sampler may stand in and can run the whole program."""
    advice = "install it with `python -m cmdstanpy.install_cmdstan`, or pass executable="
    if sampler == "cmdstan":
        raise StanVIError(f"CmdStan is not installed; {advice}")
    try:
        replace(recipe, engine="embedded").build()
    except StanVIError:
        raise StanVIError(f"NUTS needs CmdStan for this program; {advice}") from None


def _result(run: runs.Run, table: Table, plan: runs.Plan, sampler: str, began: float) -> NutsFit:
    place = {column: position for position, column in enumerate(run.columns)}
    if {name for name in place if not name.endswith("__")} != set(table.columns):
        raise StanVIError(
            "the executable's variables are not the model's: it is of another program"
        )
    kept = run.values[:, -plan.draws :].reshape(plan.chains * plan.draws, -1)
    return NutsFit(
        replace(table, values=kept[:, [place[c] for c in table.columns]], chains=plan.chains),
        {new: kept[:, place[old]].astype(kind) for old, (new, kind) in _ARVIZ_NAMES.items()},
        sampler,
        int(run.values[..., place["n_leapfrog__"]].sum()),
        time.perf_counter() - began,
        plan.seed,
    )
