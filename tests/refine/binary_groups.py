"""A few binary outcomes in each of many groups, whose effects are far from Gaussian."""

from functools import cache

import numpy as np
from scipy import special, stats

import stanvi

CODE = """
data { int J, N; array[J] int y; }
parameters { real<lower=0> tau; vector[J] z; }
model { tau ~ normal(0, 5); z ~ std_normal(); y ~ binomial_logit(N, tau * z); }"""
_rng = np.random.default_rng(0)
DATA = {"J": 400, "N": 3, "y": _rng.binomial(3, special.expit(3 * _rng.normal(size=400)))}


def binary_groups():
    return stanvi.Model(code=CODE, data=DATA)


@cache
def scale_marginal():
    """By quadrature over each group."""
    edges, z = np.linspace(1, 7, 601), np.linspace(-8, 8, 2001)
    taus = (edges[1:] + edges[:-1]) / 2
    chances = stats.binom.pmf(np.arange(4)[:, None, None], 3, special.expit(np.outer(taus, z)))
    heights = np.bincount(DATA["y"]) @ np.log(chances @ stats.norm.pdf(z)) - taus**2 / 50
    return stats.rv_histogram((np.exp(heights - heights.max()), edges))
