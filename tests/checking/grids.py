"""Cross-validation of a model with one parameter, and its exact scores from a grid."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Grid(NamedTuple):
    log_prior: np.ndarray  # at evenly spaced points
    terms: np.ndarray  # a row for each point, and a column for each observation

    def scores(self, labels):
        """Each observation's log density, given those that have other labels."""
        scores = np.empty(len(labels))
        for label in np.unique(labels):
            rest = self.log_prior + self.terms[:, labels != label].sum(axis=1)
            joint = logsumexp(rest[:, None] + self.terms[:, labels == label], axis=0)
            scores[labels == label] = joint - logsumexp(rest)
        return scores

    def check(self, result, labels=None):
        """Asserts that `kfold` has the exact scores for these labels, or `loo` for none."""
        score = result.loo(seed=1) if labels is None else result.kfold(labels, seed=1)
        exact = self.scores(np.arange(self.terms.shape[1]) if labels is None else labels)
        assert score.verdict == "good"
        np.testing.assert_allclose(score.pointwise, exact, atol=0.2)
        assert abs(score.elpd - exact.sum()) < 3 * score.mcse < 0.5


def program(parameters, model, term, data=""):
    return f"""data {{ int N; vector[N] y; {data} }} parameters {{ {parameters} }}
    model {{ {model} }}
    generated quantities {{ vector[N] log_lik; for (n in 1 : N) log_lik[n] = {term}; }}"""
