"""Pairs of programs that mean the same, and should cost the embedded engine about the same."""

import resource
import time
from functools import partial

import numpy as np

import stanvi
from benchmarks import harness

_INDEXED = """data { int N; array[N] int i, j; vector[N] y; }
parameters { array[2] matrix[20, 20] z; }
model { vector[N] mu; array[2] matrix[20, 20] a;
  for (k in 1:2) { for (c in 1:20) a[k][:, c] = c * z[k][:, c]; to_vector(z[k]) ~ std_normal(); }
  for (n in 1:N) mu[n] = %s;
  y ~ normal(mu, 1); }"""
_INFLATED = """data { int N; } parameters { real<lower=0, upper=1> p; real m; }
model { m ~ std_normal(); }
generated quantities { array[N] int r; for (n in 1:N) { %s } }"""
_PAIRS = {
    "chained indices": (
        _INDEXED % "a[1, i[n], j[n]] - a[2, j[n], i[n]]",
        _INDEXED % "a[1][i[n], j[n]] - a[2][j[n], i[n]]",
    ),
    "a branch on a draw": (
        _INFLATED % "r[n] = bernoulli_rng(1 - p) * poisson_log_rng(m);",
        _INFLATED % "if (bernoulli_rng(p)) r[n] = 0; else r[n] = poisson_log_rng(m);",
    ),
}
_SIZES, _REPEATS = (8_000, 80_000), 3


def cost(code: str, size: int) -> harness.Record:
    """Of loading it and a short run of NUTS."""
    rng = np.random.default_rng(0)
    data = dict(
        N=size, i=rng.integers(1, 21, size), j=rng.integers(1, 21, size), y=rng.normal(size=size)
    )
    began = time.process_time()
    model = stanvi.Model(code=code, data=data)
    stanvi.nuts(
        model, seed=1, chains=1, warmup=20, draws=20, max_treedepth=4, threads=1, sampler="embedded"
    )
    return {
        "seconds": time.process_time() - began,
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def table() -> str:
    harness.import_everything()
    rows = []
    for name, pair in _PAIRS.items():
        for size in _SIZES:
            runs = [
                [harness.isolated(partial(cost, code, size), 600) for code in pair]
                for _ in range(_REPEATS)
            ]
            costs = np.median(
                [[[own["seconds"], own["MB"]] for own in run] for run in runs], axis=0
            )
            rows.append([name, size, *costs[0], *(costs[1] / costs[0])])
    return harness.markdown(
        ["pair", "N", "plain: seconds", "MB", "times the time", "times the memory"], rows
    )
