"""The evidence of posteriors whose modes relabel one another, against closed forms."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import stanvi
from stanvi.diagnose.modes import search
from stanvi.diagnose.modes.permutations import Group
from stanvi.optimize import auto
from tests.support import fit_quietly

MIXTURE = """
data { int N, K; vector[N] y; vector[K] center, alpha; }
parameters { vector[K] mu; simplex[K] w; }
model {
  mu ~ normal(center, 10);
  w ~ dirichlet(alpha);
  for (n in 1 : N) target += log_sum_exp(log(w) - square(y[n] - mu) / 2 - log(2 * pi()) / 2);
}
"""


def mixture(center, alpha):
    """A model of clusters so far apart that each has one component, and its log evidence."""
    count, rng = len(center), np.random.default_rng(1)
    groups = [rng.normal(10 * k - 5 * (count - 1), 1, 4 + 2 * k) for k in range(count)]
    y = np.concatenate(groups)

    def paired(k, group):
        marginal = stats.multivariate_normal([center[k]] * len(group), np.eye(len(group)) + 100)
        return marginal.logpdf(group) + gammaln(alpha[k] + len(group)) - gammaln(alpha[k])

    table = np.array([[paired(k, group) for group in groups] for k in range(count)])
    exact = logsumexp([table[range(count), order].sum() for order in permutations(range(count))])
    data = {"N": len(y), "K": count, "y": y, "center": center, "alpha": alpha}
    exact += gammaln(sum(alpha)) - gammaln(sum(alpha) + len(y))
    return stanvi.Model(code=MIXTURE, data=data), exact


def check_evidence(fit, exact):
    evidence = fit.log_evidence(seed=1, draws=2000)
    assert evidence.verdict == "good"
    assert abs(evidence.value - exact) < 3 * evidence.se < 0.03


@pytest.mark.parametrize(
    ("center", "alpha", "copies"),
    [([0] * 5, [4] * 5, [120]), ([0, 3, 0], [4] * 3, [2] * 3), ([0] * 3, [3, 5, 7], [1] * 6)],
    ids=["all alike", "one apart", "alike by chance"],
)
def test_every_relabelling_counts(center, alpha, copies):
    model, exact = mixture(center, alpha)
    fit = fit_quietly(model, draws=200)
    assert fit.modes["copies"].tolist() == copies
    check_evidence(fit, exact)


@pytest.mark.parametrize("center", [[0, 0, 0], [0, 1]], ids=["alike", "nearly alike"])
def test_relabellings_count_though_the_search_met_none(center, monkeypatch):
    (model, exact), find_starts = mixture(center, [4] * len(center)), auto.find_starts
    with monkeypatch.context() as patch:
        patch.setattr(auto, "find_starts", lambda *given: find_starts(*given)[:1])
        patch.setattr(search, "footholds", lambda scene, draws, ridges: draws[:0])
        fit = fit_quietly(model, draws=200)
    assert fit.diagnostics.modes == 1
    check_evidence(fit, exact)


def test_signs_that_flip_by_themselves_count_once_each():
    code = "parameters { vector[6] x; } model { x ~ std_normal(); 4 ~ normal(square(x), 0.5); }"
    grid, step = np.linspace(-4, 4, 4001, retstep=True)
    fit = fit_quietly(stanvi.Model(code=code), draws=200)
    assert fit.modes["copies"].tolist() == [2**6]
    check_evidence(fit, 6 * np.log(stats.norm.pdf(grid) @ stats.norm.pdf(4, grid**2, 0.5) * step))


def test_a_group_knows_its_size_and_its_members():
    swap, turn = np.array([1, 0, *range(2, 9)]), np.roll(np.arange(9), 1)
    even = Group([np.array([1, 2, 0, *range(3, 9)]), turn])
    assert (Group([swap, turn]).size, even.size, Group([turn]).size) == (362_880, 181_440, 9)
    assert even.has(turn[turn]) and not even.has(swap)
