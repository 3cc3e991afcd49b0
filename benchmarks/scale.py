"""Tall data and many groups: loading, evaluations, threads, and how a whole fit's cost grows."""

import resource
import sys
import time
from functools import partial

import bridgestan
import numpy as np

import stanvi
from benchmarks import harness
from benchmarks.harness import Record, markdown, timed
from stanvi.stan.engines import interpreter
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.language.program import Program
from stanvi.stan.model import opened

_ROWS, _COLUMNS, _GROUP_COUNT = 200_000, 30, 100_000
_DRAWS = 1000  # in the runs of growth: 4,000 draws of 100,000 parameters would take 3.2 GB
_GROWING = {"time": "time for each gradient", "engine": "a gradient alone", "memory": "peak memory"}
_LOGISTIC = """
data { int N, K; matrix[N, K] X; array[N] int<lower=0, upper=1> y; }
parameters { vector[K] b; }
model { b ~ normal(0, 2); y ~ bernoulli_logit(X * b); }
"""
_GROUPS = """
data { int J; vector[J] y; }
parameters { real mu; real<lower=0> tau; vector[J] theta; }
model { tau ~ normal(0, 2); theta ~ normal(mu, tau); y ~ normal(theta, 1); }
"""


def regression_data(rows: int) -> dict[str, object]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, _COLUMNS))
    outcomes = rng.logistic(size=rows) < design @ rng.normal(0, 0.3, _COLUMNS)
    return {"N": rows, "K": _COLUMNS, "X": design, "y": outcomes.astype(int)}


def regression(rows: int) -> stanvi.Model:
    return stanvi.Model(code=_LOGISTIC, data=regression_data(rows))


def groups(count: int) -> stanvi.Model:
    y = np.random.default_rng(0).normal(1, 2, count - 2)
    return stanvi.Model(code=_GROUPS, data={"J": len(y), "y": y})


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def bridgestan_alone() -> Record:
    """From JSON that is ready."""
    text = encode(
        interpreter.with_manifest(Program("m", _LOGISTIC), regression_data(_ROWS))
    ).decode()
    return {
        "seconds": timed(partial(bridgestan.StanModel, interpreter.library(), text, warn=False))[1]
    }


def tall() -> Record:
    data = regression_data(_ROWS)
    model, seconds = timed(partial(stanvi.Model, code=_LOGISTIC, data=data))
    record, walls, evaluations = (
        {"seconds": seconds, "gigabytes": peak_gigabytes()},
        {1: 0.0, None: 0.0},
        [],
    )
    for seed in (1, 2, 3):
        for threads in walls:
            started = time.perf_counter()
            fit = stanvi.fit(model, seed=seed, threads=threads)
            str(fit.summary())
            walls[threads] += time.perf_counter() - started
        evaluations.append(
            fit.diagnostics.gradient_evaluations + fit.diagnostics.density_evaluations
        )
    return record | {"evaluations": max(evaluations), "gain": walls[1] / walls[None]}


def whole_fit(make_model, size: int) -> Record:
    before, model = peak_gigabytes(), make_model(size)
    fit, seconds = timed(partial(stanvi.fit, model, seed=1, draws=_DRAWS, threads=1))
    found, points = fit.diagnostics, fit.approximation.sample(50, seed=1)
    return {
        "engine": timed(partial(opened(model).backend.log_density_gradient, points))[1],
        "time": seconds / found.gradient_evaluations,
        "memory": peak_gigabytes() - before,
        "seconds": seconds,
        "steps": found.steps,
        "gradients": found.gradient_evaluations,
        "verdict": found.verdict,
    }


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    harness.import_everything()
    get = harness.Journal(options.results / "scale.jsonl").get
    theirs, ours = get("BridgeStan alone", bridgestan_alone), get("tall", tall)
    rows = [
        ["loading: its time over BridgeStan's own", ours["seconds"] / theirs["seconds"]],
        ["loading: peak GB", ours["gigabytes"]],
        ["a fit and its summary: most evaluations", ours["evaluations"]],
        ["the same: wall time on one thread over the default", ours["gain"]],
    ]
    for make_model, size in ((regression, _ROWS), (groups, _GROUP_COUNT)):
        name = make_model.__name__
        small, large = (
            get(f"{name} {n}", partial(whole_fit, make_model, n)) for n in (size // 10, size)
        )
        for key, label in _GROWING.items():
            rows.append(
                [f"{name}, {size:,} over a tenth of that: {label}", large[key] / small[key]]
            )
    print(f"\n{markdown(['measure', 'found'], rows)}\n\n{harness.machine()}")


if __name__ == "__main__":
    main()
