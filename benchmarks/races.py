"""A whole `fit` and `sample` against Stan's NUTS, nutpie and any CmdStan, on one model."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np

import stanvi
from benchmarks import harness, peers
from benchmarks.harness import Record, isolated, markdown, timed
from stanvi.reference.runs import installed_cmdstan

_OURS, _SEEDS = (stanvi.fit, stanvi.sample), (1, 2, 3)
_NUTPIE_LIMIT, _SLOW_NUTS = 120.0, 5.0  # seconds
_LARGE = 2000  # parameters
_NUTPIES = "nutpie", "nutpie_low_rank"
_TIMES = "fit", "sample", "nuts", "cmdstan", *_NUTPIES


def race(make_model: Callable[[], stanvi.Model]) -> Record:
    """Returns each method's cost on one model. Ours are medians over the seeds."""
    model, costs = make_model(), []
    stanvi.fit(model, seed=0, draws=1, max_steps=1)  # loads code and touches memory, untimed
    for seed in _SEEDS:
        runs = [timed(partial(call, model, seed=seed, threads=1)) for call in _OURS]
        results, seconds = zip(*runs, strict=True)
        costs.append((*seconds, *map(harness.evaluations, results)))
    names = "fit", "sample", "fit_evaluations", "sample_evaluations"
    record = dict(zip(names, np.median(costs, axis=0).tolist(), strict=True))
    facts = peers.nuts(model, 1)[2]
    record |= {"nuts": facts["seconds"], "nuts_gradients": facts["gradients"]}
    record["slowest_sample"] = max(cost[1] for cost in costs)
    if installation := installed_cmdstan():
        record["cmdstan"] = peers.cmdstan_seconds(model, 1, installation)
    for name in _NUTPIES[: 1 if model.dimension > _LARGE else None] if find_spec("nutpie") else ():
        work = partial(peers.nutpie_seconds, model, 1, low_rank=name != "nutpie")
        # In a fork, as it aborts where generated quantities throw.
        found = isolated(
            lambda name=name, work=work: {name: work()}, max(_NUTPIE_LIMIT, record["nuts"])
        )
        record |= {} if "failure" in found else found
    if times := [record[name] for name in _NUTPIES if name in record]:
        record["quicker_nutpie"] = min(times)
    return record


def median(records: list[Record], numerator: str, denominator: str | None = None) -> float:
    values = [
        r[numerator] / (r[denominator] if denominator else 1) for r in records if numerator in r
    ]
    return float(np.median(values)) if values else np.nan


def race_table(records: dict[str, Record]) -> str:
    rows = [[name, *map(record.get, _TIMES)] for name, record in records.items()]
    return markdown(["CPU seconds", *_TIMES], rows)


def race_rows(name: str, records: list[Record]) -> list[list[object]]:
    rows: list[list[object]] = []
    for ours in ("fit", "sample"):
        for theirs in (*_TIMES[2:], "quicker_nutpie"):
            rows.append([f"{name}: {theirs}'s time over {ours}'s", median(records, theirs, ours)])
        ratio = median(records, "nuts_gradients", f"{ours}_evaluations")
        rows.append([f"{name}: nuts's gradients over {ours}'s evaluations", ratio])
    slow = [r["slowest_sample"] / r["nuts"] for r in records if r.get("nuts", 0) > _SLOW_NUTS]
    label = f"{name}: where nuts takes over {_SLOW_NUTS:g} s, sample's largest share of its time"
    return [*rows, [label, max(slow, default=None)]]
