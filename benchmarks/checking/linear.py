"""Linear models whose evidence, and so every predictive density, has a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_PROGRAM = """
data {{ int N, J; matrix[N, 3] X; vector[N] y; array[N] int g; }}
parameters {{ vector[3] b; {parameters} }}
model {{ {priors} y ~ normal({mean}, {sd}); }}
generated quantities {{
  vector[N] log_lik;
  array[N] real y_rep;
  for (n in 1 : N) {{
    real mu = ({mean})[n];
    log_lik[n] = normal_lpdf(y[n] | mu, {sd});
    y_rep[n] = normal_rng(mu, {sd});
  }}
}}
"""


class Linear(NamedTuple):
    code: str
    data: dict
    log_marginal: Callable  # of the rows that a mask chooses

    @property
    def evidence(self):
        return self.log_marginal(np.ones(self.data["N"], dtype=bool))

    def pointwise(self, labels):
        """Each row's log density, given the rows that have other labels."""
        own = np.eye(len(labels), dtype=bool)
        rest = [labels != label for label in labels]
        pairs = zip(own, rest, strict=True)
        return np.array([self.log_marginal(a | b) - self.log_marginal(b) for a, b in pairs])


def _data(groups=8, size=40, spread=0.0):
    """The last row has a high leverage, so that importance weights fail there."""
    rng = np.random.default_rng(0)
    X, g = np.column_stack([np.ones(size), rng.normal(size=(size, 2))]), np.arange(size) % groups
    X[-1, 2] = 15
    y = X @ [1, -0.5, 0.3] + spread * rng.normal(size=groups)[g] + rng.normal(size=size)
    return {"N": size, "J": groups, "X": X, "y": y, "g": g + 1}


def _normal(y, covariance):
    solved = np.linalg.solve(covariance, y[:, None])[..., 0]
    return -(solved @ y + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def known_variance():
    data = _data()

    def log_marginal(rows):
        X = data["X"][rows]
        return _normal(data["y"][rows], np.eye(len(X)) + 4 * X @ X.T)

    parts = {"parameters": "", "priors": "b ~ normal(0, 2);", "mean": "X * b", "sd": "1"}
    return Linear(_PROGRAM.format(**parts), data, log_marginal)


def unknown_variance():
    data = _data()

    def log_marginal(rows):
        X = data["X"][rows]
        shape = 2 / 3 * (np.eye(len(X)) + 4 * X @ X.T)
        return stats.multivariate_t(shape=shape, df=6).logpdf(data["y"][rows])

    priors = "v ~ inv_gamma(3, 2); b ~ normal(0, 2 * sqrt(v));"
    parts = {"parameters": "real<lower=0> v;", "priors": priors, "mean": "X * b", "sd": "sqrt(v)"}
    return Linear(_PROGRAM.format(**parts), data, log_marginal)


def varying_intercepts(groups=8, size=40):
    """Closed but for the groups' scale, which is left to quadrature."""
    data = _data(groups, size, spread=1.0)
    tau, step = np.linspace(0.0125, 5.9875, 240, retstep=True)

    def log_marginal(rows):
        X, g = data["X"][rows], data["g"][rows]
        covariance = np.eye(len(X)) + 4 * X @ X.T + tau[:, None, None] ** 2 * (g[:, None] == g)
        heights = _normal(data["y"][rows], covariance) + stats.halfnorm.logpdf(tau)
        return special.logsumexp(heights) + np.log(step)

    parts = {"parameters": "real<lower=0> tau; vector[J] z;", "mean": "X * b + tau * z[g]"}
    priors = "b ~ normal(0, 2); tau ~ normal(0, 1) T[0, ]; z ~ std_normal();"
    return Linear(_PROGRAM.format(**parts, priors=priors, sd="1"), data, log_marginal)


MODELS = {build.__name__: build for build in (known_variance, unknown_variance, varying_intercepts)}
