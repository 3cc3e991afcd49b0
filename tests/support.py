"""Models with known answers, and ways to measure against them."""

import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

import stanvi
from stanvi.results.draws import record_of

ROOT = Path(__file__).resolve().parent.parent
LEVELS = (np.arange(1000) + 0.5) / 1000

REGRESSION = """
data { int N; int K; matrix[N, K] X; vector[N] y; }
parameters { vector[K] beta; real<lower=0> sigma; }
model { y ~ normal(X * beta, sigma); }
generated quantities {
  vector[N] log_lik;
  array[N] real y_rep = normal_rng(X * beta, sigma);
  for (n in 1 : N) log_lik[n] = normal_lpdf(y[n] | X[n] * beta, sigma);
}
"""

FUNNEL = """
parameters { real v; vector[9] x; }
model { target += normal_lpdf(v | 0, 3) + normal_lpdf(x | 0, exp(v / 2)); }
"""

RANDOM_WALK = """
data { int T; }
parameters { vector[T] x; }
model { x[1] ~ std_normal(); x[2 : T] ~ normal(x[1 : T - 1], 1); }
"""


def regression_data(scale=1.0, offset=0.0, size=60):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    y = 1 + 2 * x + rng.normal(size=size)
    return {"N": size, "K": 2, "X": np.column_stack([np.ones(size), x * scale + offset]), "y": y}


def exact_regression(data):
    """The marginals of beta and of sigma squared, under flat priors on beta and sigma."""
    inverse = np.linalg.pinv(data["X"], rcond=1e-20)
    estimate = inverse @ data["y"]
    squares, freedom = np.sum((data["y"] - data["X"] @ estimate) ** 2), data["N"] - data["K"] - 1
    scales = np.linalg.norm(inverse, axis=1) * np.sqrt(squares / freedom)
    betas = [stats.t(freedom, *pair) for pair in zip(estimate, scales, strict=True)]
    return betas, stats.invgamma(freedom / 2, scale=squares / 2)


def error(draws, exact):
    """The Wasserstein distance from a SciPy distribution, in its standard deviations."""
    assert not np.isnan(draws).any()
    quantiles = np.interp(LEVELS, np.linspace(0, 1, np.size(draws)), np.sort(draws, axis=None))
    return np.abs(quantiles - exact.ppf(LEVELS)).mean() / exact.std()


def central_differences(function, point, width=1e-6):
    nudges = width * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + nudge) - function(point - nudge)) / (2 * width) for nudge in nudges]
    return np.reshape(slopes, point.shape)


def gaussian(mean, covariance):
    """A normalised target, so the ELBO is minus the KL divergence."""
    precision = np.linalg.inv(covariance)
    constant = -0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]

    def log_density(x):
        gradient = precision @ (mean - x)
        return constant + 0.5 * gradient @ (x - mean), gradient

    return stanvi.Model.from_function(log_density, len(mean))


def fit_quietly(model, **options):
    """For tests of something other than the verdict."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The fit is|The model rejects|.* separate modes", stanvi.StanVIWarning
        )
        return stanvi.fit(model, **{"seed": 1, **options})


def spoilt(fit, shift=0.7, narrowing=0.6):
    """The fit, with a q that is shifted by so many sds and too narrow."""
    record = record_of(fit)
    copula, margins = record.member.copula, record.member.copula.margins
    location, scale = margins.location + shift * margins.scale, narrowing * margins.scale
    member = record.member._replace(
        copula=replace(copula, margins=replace(margins, location=location, scale=scale))
    )
    diagnostics = replace(fit.diagnostics, verdict="approximate")
    return stanvi.Fit(replace(record, member=member, diagnostics=diagnostics)).redraw(seed=1)


def python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)
