"""A few binary outcomes in each of many groups, whose effects are far from Gaussian."""

import numpy as np
from scipy import special, stats

import stanvi

CODE = """
data { int J, N; array[J] int y; }
parameters { real<lower=0> tau; vector[J] z; }
model { tau ~ normal(0, 5); z ~ std_normal(); y ~ binomial_logit(N, tau * z); }"""


class BinaryGroups:
    def __init__(self, groups, trials, scale):
        rng = np.random.default_rng(0)
        outcomes = rng.binomial(trials, special.expit(scale * rng.normal(size=groups)))
        self.data = {"J": groups, "N": trials, "y": outcomes}

    def model(self):
        return stanvi.Model(code=CODE, data=self.data)

    def scale_marginal(self):
        """By quadrature over each group."""
        edges, z, trials = np.linspace(1, 13, 1201), np.linspace(-8, 8, 1001), self.data["N"]
        taus, counts = (edges[1:] + edges[:-1]) / 2, np.arange(trials + 1)[:, None, None]
        chances = stats.binom.pmf(counts, trials, special.expit(np.outer(taus, z)))
        heights = np.bincount(self.data["y"]) @ np.log(chances @ stats.norm.pdf(z)) - taus**2 / 50
        return stats.rv_histogram((np.exp(heights - heights.max()), edges))
