"""The applied problems with fewer rows, and with a log likelihood."""

import re

import numpy as np

from benchmarks.applied.tuned import PROBLEMS
from stanvi.stan.language.program import Program

_SHARE = 1 / 1.05  # of the rows, so that the whole has 5% more
# For each program: what its rows share, and then one row's term.
_LOG_LIK = {
    "slopes": (
        "matrix[J, M] r = (diag_pre_multiply(tau, L) * z)'; vector[N] eta = X * b;"
        "for (m in 1 : M) eta += r[g, m] .* Z[ : , m];",
        "family == 1 ? normal_lpdf(y[n] | eta[n], sigma[1]) : family == 2 ?"
        "bernoulli_logit_lpmf(count[n] | eta[n]) : poisson_log_lpmf(count[n] | eta[n])",
    ),
    "intercepts": (
        "vector[J] r = tau[factor_of] .* z; vector[N] eta = X * b;for (f in 1 : F) eta += r[g[f]];",
        "family == 1 ? normal_lpdf(y[n] | eta[n], sigma[1]) : family == 2 ?"
        "binomial_logit_lpmf(count[n] | trials[n], eta[n]) :"
        "neg_binomial_2_log_lpmf(count[n] | eta[n], inv_square(sigma[1]))",
    ),
    "horseshoe": (
        "vector[N] eta = a + X * b;",
        "family == 1 ? normal_lpdf(y[n] | eta[n], sigma[1]) :"
        "bernoulli_logit_lpmf(count[n] | eta[n])",
    ),
    "r2d2": ("vector[N] eta = a + X * b;", "normal_lpdf(y[n] | eta[n], sigma)"),
    "splines": (
        "vector[N] eta = X * b + B * (tau[smooth_of] .* z);",
        "normal_lpdf(y[n] | eta[n], sigma)",
    ),
    "hsgp": (
        "array[2] vector[N] f = {rep_vector(level[1], N), rep_vector(level[2], N)};"
        "for (p in 1 : P) f[p] += basis * (size[p] * sqrt(2.5066 * range[p])"
        "* exp(-square(range[p] * omega) / 4) .* z[p]);",
        "normal_lpdf(y[n] | f[1, n], exp(f[2, n]))",
    ),
    "oral_dose": (
        "matrix[J, 3] p = exp(rep_matrix(typical, J) + diag_pre_multiply(tau, L) * z)';"
        "vector[N] out = p[g, 1]; vector[N] into = out + p[g, 2];"
        "vector[N] eta = dose .* into ./ (p[g, 3] .* p[g, 2])"
        ".* (exp(-out .* time) - exp(-into .* time));",
        "normal_lpdf(y[n] | eta[n], sigma)",
    ),
    "trend": (
        "vector[N] slope = drift + slope_sd * cumulative_sum(slope_z);"
        "vector[N] eta = start + cumulative_sum(slope + level_sd * level_z) + seasonal[season];",
        "normal_lpdf(y[n] | eta[n], sigma)",
    ),
}


def with_log_lik(name):
    """The program's text, and its data. None if it has no log likelihood here."""
    path, data = PROBLEMS[name]()
    if path.stem not in _LOG_LIK:
        return None
    shared, term = _LOG_LIK[path.stem]
    loop = f"{shared} for (n in 1 : N) log_lik[n] = {term};"
    return f"{path.read_text()}generated quantities {{ vector[N] log_lik; {{ {loop} }} }}", data


def with_rows(path, data, rows):
    """The data of these rows alone."""
    fewer = {**data, "N": len(rows)}
    for name, declared in Program.from_file(path).declared_in("data").items():
        for axis, size in enumerate(declared.sizes):
            if re.search(r"\bN\b", size) and np.size(data[name]):
                fewer[name] = np.take(fewer[name], rows, axis)
    return fewer


def earlier(path, data, last):
    """Before the latest rows came: the `last` ones, or else some from anywhere.

    Without the last rows there may be fewer groups. A parameter for each row always goes with it.
    """
    size, kept = int(data["N"]), round(_SHARE * int(data["N"]))
    parameters = Program.from_file(path).declared_in("parameters").values()
    last = last or any("N" in own.sizes for own in parameters)
    order = np.arange(size) if last else np.random.default_rng(0).permutation(size)
    fewer = with_rows(path, data, np.sort(order[:kept]))
    if "from" in data:
        inside = np.maximum(data["from"], data["to"]) <= kept
        fewer |= {"E": inside.sum(), "from": data["from"][inside], "to": data["to"][inside]}
    if last and "g" in data:
        fewer["J"] = fewer["g"].max()
        fewer |= {"factor_of": data["factor_of"][: fewer["J"]]} if "factor_of" in data else {}
    return fewer
