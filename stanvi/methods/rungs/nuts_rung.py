"""Stan's NUTS in stretches, so that it stops when it has enough and little is lost if it is cut."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.quantities import Quantities
from stanvi.reference.runs import Plan
from stanvi.reference.sampler import run_nuts
from stanvi.refine.health import DIVERGENT_SHARE, FEWEST_EFFECTIVE, Health, examine
from stanvi.refine.rows import end_to_end
from stanvi.results.records import NutsRecord
from stanvi.stan.backend import unconstrained
from stanvi.stan.loaded import Loaded
from stanvi.support.arrays import TINY

_CAUTIOUS_DELTA = 0.99
_FIRST_DRAWS, _USUAL_DRAWS, _MOST_LENGTHENING = 250, 1000, 5  # of each chain
_RETUNING = 50  # iterations; under 150, Stan tunes the step size and leaves the metric alone


def stretches(
    model: Loaded,
    plan: Plan,
    quantities: Quantities,
    effective_size: int,
    seconds_left: Callable[[], float | None],
) -> Iterator[tuple[NutsRecord, Health]]:
    """All the draws so far after each stretch, and the gradients of that stretch alone.

    It makes the plan's draws at least, unless they could not be trusted anyway.
    """
    # The engine that ran the fit needs no compiling.
    sampler, backend = "embedded" if model.engine == "embedded" else "auto", model.backend
    fewest, most = plan.draws, _MOST_LENGTHENING * max(plan.draws, _USUAL_DRAWS)
    plan, earlier = replace(plan, draws=_FIRST_DRAWS), None
    while True:
        run = run_nuts(model, replace(plan, timeout=seconds_left()), sampler)
        run = _joined(earlier, run) if earlier else run
        parameters = run.table.values[:, : backend.parameter_count]
        derived = partial(_columns_of, run, quantities.derived.positions)
        health = examine(parameters, derived, run.statistics, plan.chains, quantities)
        yield run, health
        length, share = health.draws // plan.chains, health.divergences / health.draws
        wanted = min(max(length * health.growth_needed(effective_size), fewest), most)
        if not health.is_smooth and plan.adapt_delta < _CAUTIOUS_DELTA:
            plan, earlier = replace(plan, adapt_delta=_CAUTIOUS_DELTA, draws=_FIRST_DRAWS), None
        else:
            # Even the longest run would then be unreliable. One stretch is too short to tell.
            is_hopeless = health.effective_size * most / length < FEWEST_EFFECTIVE
            if wanted <= length or share > DIVERGENT_SHARE[1] or (is_hopeless and earlier):
                return
            more = min(max(math.ceil(wanted - length), _FIRST_DRAWS), 2 * length)
            plan, earlier = replace(plan, draws=more), run
        plan = replace(plan, seed=plan.seed + 1, spent=0)
        if (points := unconstrained(backend, parameters)) is not None:  # or else it warms up again
            points = points.reshape(plan.chains, length, -1)
            metric = np.maximum(points.var(axis=1).mean(axis=0), TINY)
            plan = replace(
                plan, warmup=_RETUNING, inits=points[:, -1].copy(), inverse_metric=metric
            )


def _joined(earlier: NutsRecord, later: NutsRecord) -> NutsRecord:
    joined = partial(end_to_end, later.table.chains)
    return replace(
        later,
        table=replace(later.table, values=joined(earlier.table.values, later.table.values)),
        statistics={k: joined(earlier.statistics[k], v) for k, v in later.statistics.items()},
    )


def _columns_of(run: NutsRecord, positions: AnyArray) -> Array:
    """Returns these columns of a run's draws."""
    return run.table.values[:, positions]
