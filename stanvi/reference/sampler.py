"""A run of Stan's NUTS, by whichever sampler is there and works."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError, warn
from stanvi.reference import runs
from stanvi.reference.compiled import run_cmdstan
from stanvi.reference.embedded import run_embedded
from stanvi.reference.watching import Watch
from stanvi.results.drawing.constraining import Constrainer, plan_table
from stanvi.results.origin import Origin
from stanvi.results.records import NutsRecord
from stanvi.results.table import Table
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.session import session
from stanvi.support.runtime import on_first_interrupt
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
    """The function returns the record of a run, or raises TimeoutError or KeyboardInterrupt.

    A plan that `may_end_early` gets those only if no chain has left its warm-up. Otherwise its
    record has the `ending`, and may have fewer chains than were planned, and shorter ones.
    """
    assert model.recipe
    if model.program and model.program.is_random_in("transformed data"):
        plan = replace(plan, seed=model.recipe.seed)
    plan_table(model, plan.chains * plan.iterations, None)  # is there room?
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
        is_embedded = model.engine == "embedded"
        embedded = model if is_embedded else load(replace(model.recipe, engine="embedded"))
    except StanVIError:
        raise StanVIError(f"NUTS needs CmdStan for this program; {_ADVICE}") from None
    return _watched("embedded", partial(run_embedded, embedded, plan), model, plan)


def _through_cmdstan(executable: Path, model: Loaded, plan: runs.Plan) -> NutsRecord:
    return _watched("cmdstan", partial(run_cmdstan, executable, model, plan), model, plan)


def _watched(
    sampler: str, make_run: Callable[[Watch], runs.Run], model: Loaded, plan: runs.Plan
) -> NutsRecord:
    """The function returns the record of a run, which a first Ctrl-C stops without loss."""
    watch = Watch(plan, f"NUTS for {model.name}")
    with on_first_interrupt(watch.interrupt):
        record = _record(make_run(watch), model, plan, sampler, watch)
    watch.check_ending(plan.iterations)  # since Ctrl-C may have come after the chains ended
    return record


def _record(
    run: runs.Run, model: Loaded, plan: runs.Plan, sampler: str, watch: Watch
) -> NutsRecord:
    table = plan_table(model, 1, None)
    place = {column: position for position, column in enumerate(run.columns)}
    theirs, ours = {name for name in place if not name.endswith("__")}, set(table.columns)
    if not ours <= theirs or (model.is_whole and ours != theirs):
        raise StanVIError(
            "the executable's variables are not the model's: it is of another program"
        )
    chains, length = most_draws([len(rows) - plan.warmup for rows in run.chains])

    def draws_of(arrays: Sequence[Array]) -> Array:
        return np.vstack([arrays[chain][plan.warmup :][:length] for chain in chains])

    kept, notes = draws_of(run.chains), list[str]()
    table = replace(table, values=kept[:, [place[c] for c in table.columns]], chains=len(chains))
    if run.points and np.isnan(table.values[:, 0]).any():
        table, notes = _with_outputs_again(table, draws_of(run.points), model, plan)
    steps = sum(int(rows[:, place["n_leapfrog__"]].sum()) for rows in run.chains if len(rows))
    return NutsRecord(
        table=table,
        statistics={
            new: kept[:, place[old]].astype(kind) for old, (new, kind) in _ARVIZ_NAMES.items()
        },
        origin=Origin.of(model),
        sampler=sampler,
        gradient_evaluations=plan.spent + steps,
        seconds=watch.seconds,
        seed=plan.seed,
        ending=watch.ending if len(kept) < plan.chains * plan.draws else "finished",
        notes=tuple(notes),
    )


def most_draws(lengths: Sequence[int]) -> tuple[list[int], int]:
    """The function returns the chains, and the one length for them, that keep the most draws."""

    def reaching(length: int) -> list[int]:
        return [chain for chain, made in enumerate(lengths) if made >= length]

    length = max(sorted(lengths), key=lambda length: length * len(reaching(length)))
    return reaching(length), length


def _with_outputs_again(
    table: Table, points: Array, model: Loaded, plan: runs.Plan
) -> tuple[Table, list[str]]:
    """The function returns the table as a fit would make it from these points, with its warnings.

    The embedded sampler blanks a whole row where a generated quantity throws. All rows are made
    again, since a second try for the failed ones alone would hide failures that come by chance.
    """
    with session(model.backend, plan.threads) as target:
        constrainer = Constrainer(model.backend, target, table, np.random.default_rng(plan.seed))
        return constrainer.table(points), constrainer.notes(len(points))
