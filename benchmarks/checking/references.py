"""Answers that owe nothing to stanvi's refits or to its rewriting of programs."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

import stanvi
from benchmarks.checking.problems import with_rows
from stanvi.results.draws import record_of
from stanvi.results.quantities import points_of
from stanvi.stan.model import opened

_NUTS = {"adapt_delta": 0.95, "sampler": "embedded", "threads": 1}
_DISCRETE = "bernoulli", "binomial", "poisson", "neg_binomial"


def nuts(model, draws=1000, seed=1):
    return stanvi.nuts(model, seed=seed, draws=draws, **_NUTS)


def held_out(path, code, data, is_held):
    """Their log densities by NUTS on the other rows, and each batch's share in their errors."""
    run = nuts(stanvi.Model(path, with_rows(path, data, np.flatnonzero(~is_held))))
    whole = stanvi.Model(code=code, data=data)
    terms = run.generate_quantities(model=whole).stan_variable("log_lik")[:, is_held]
    values = special.logsumexp(terms, axis=0) - np.log(len(terms))
    batches = np.exp(terms - values).reshape(40, -1, len(values)).mean(axis=1)
    return values, (batches - 1) / np.sqrt(40 * 39)


def with_constants(code):
    """Each `~` as `target +=`, by a plain substitution that suits the applied programs."""

    def statement(match):
        variate, name, given = match.groups()
        suffix = "lpmf" if name.startswith(_DISCRETE) else "lpdf"
        return f"target += {name}_{suffix}({variate}{' | ' * bool(given)}{given});"

    return re.sub(r"(\w+(?:\(\w+\)|\[\w+\])?) ~ (\w+)\((.*)\);", statement, code)


def bridgesampling(path, data, seed):
    """The log evidence by R's package, from 10,000 draws of NUTS."""
    model = stanvi.Model(code=with_constants(path.read_text()), data=data)
    loaded = opened(model)
    points = points_of(record_of(nuts(model, 2500, seed)).table, loaded)
    with tempfile.TemporaryDirectory() as folder:
        header = ",".join(f"x{k}" for k in range(model.dimension))
        np.savetxt(
            file := Path(folder) / "draws.csv", points, "%.17g", ",", header=header, comments=""
        )
        command = ["Rscript", Path(__file__).with_name("bridge.R"), file]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as r:
            for line in r.stdout:
                word, *numbers = line.split()
                if word == "evidence":
                    return float(numbers[0])
                height = loaded.backend.log_density(np.array([numbers], dtype=float))[0]
                print(repr(float(height)).replace("inf", "Inf"), file=r.stdin, flush=True)
    raise RuntimeError("R gave no answer; is bridgesampling installed?")
