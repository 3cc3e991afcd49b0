"""A run of Stan's NUTS, by whichever sampler is there and works."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from stanvi.errors import StanVIError, warn
from stanvi.reference import runs
from stanvi.reference.deadline import call_within
from stanvi.results.drawing.constraining import plan_table
from stanvi.results.origin import Origin
from stanvi.results.records import NutsRecord
from stanvi.stan.loaded import Loaded, load
from stanvi.support.text import PathLike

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
_ADVICE = "install it with `python -m cmdstanpy.install_cmdstan`, or pass executable="


def run_nuts(
    model: Loaded, plan: runs.Plan, sampler: str, executable: PathLike | None = None
) -> NutsRecord:
    """Raises TimeoutError if the plan's time runs out."""
    assert model.recipe
    if model.program and model.program.is_random_in("transformed data"):
        plan = replace(plan, seed=model.recipe.seed)
    plan_table(model, plan.chains * (plan.warmup + plan.draws), None)  # is there room?
    if executable is not None:
        return _through_cmdstan(Path(executable).expanduser(), model, plan)
    assert model.program
    failure = "CmdStan is not installed"
    if sampler != "embedded" and (installation := runs.installed_cmdstan()):
        try:
            return _through_cmdstan(runs.compile_cmdstan(model.program, installation), model, plan)
        except StanVIError as error:
            if sampler == "cmdstan":
                raise
            failure = (
                f"The CmdStan in {installation} could not be used: {str(error).strip()[-300:]}"
            )
            warn(f"{failure}\nStan's embedded sampler runs instead.")
    if sampler == "cmdstan":
        raise StanVIError(f"{failure}; {_ADVICE}")
    try:
        own = (
            model if model.engine == "embedded" else load(replace(model.recipe, engine="embedded"))
        )
    except StanVIError:
        raise StanVIError(f"NUTS needs CmdStan for this program; {_ADVICE}") from None
    assert own.running
    began, work = time.perf_counter(), partial(runs.run_embedded, model.recipe, own.running, plan)
    # The embedded sampler hears no clock, and so can be stopped only with its process.
    run = work() if plan.timeout is None else call_within(plan.timeout, work)
    return _record(run, model, plan, "embedded", began)


def _through_cmdstan(executable: Path, model: Loaded, plan: runs.Plan) -> NutsRecord:
    began = time.perf_counter()
    return _record(runs.run_cmdstan(executable, model, plan), model, plan, "cmdstan", began)


def _record(
    run: runs.Run, model: Loaded, plan: runs.Plan, sampler: str, began: float
) -> NutsRecord:
    table = plan_table(model, 1, None)
    place = {column: position for position, column in enumerate(run.columns)}
    theirs, ours = {name for name in place if not name.endswith("__")}, set(table.columns)
    if not ours <= theirs or (model.is_whole and ours != theirs):
        raise StanVIError(
            "the executable's variables are not the model's: it is of another program"
        )
    kept = run.values[:, -plan.draws :].reshape(plan.chains * plan.draws, -1)
    return NutsRecord(
        table=replace(table, values=kept[:, [place[c] for c in table.columns]], chains=plan.chains),
        statistics={
            new: kept[:, place[old]].astype(kind) for old, (new, kind) in _ARVIZ_NAMES.items()
        },
        origin=Origin.of(model),
        sampler=sampler,
        gradient_evaluations=plan.spent + int(run.values[..., place["n_leapfrog__"]].sum()),
        seconds=time.perf_counter() - began,
        seed=plan.seed,
    )
