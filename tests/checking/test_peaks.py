"""Cross-validation where a mode that has next to no mass decides a score."""

import numpy as np
from scipy import stats

import stanvi
from tests.checking.grids import Grid, program

M = np.linspace(-5, 15, 8001)


def two_clusters(y):
    """A robust mean, which is at the larger cluster."""
    model = "m ~ normal(0, 20); y ~ student_t(3, m, 0.3);"
    code = program("real m;", model, "student_t_lpdf(y[n] | 3, m, 0.3)")
    result = stanvi.sample(stanvi.Model(code=code, data={"N": len(y), "y": y}), seed=1)
    return Grid(stats.norm.logpdf(M, 0, 20), stats.t.logpdf(y, 3, M[:, None], 0.3)), result


def test_a_slight_mode_may_be_the_one_that_predicts_a_fold():
    y = np.array([-0.3, 0.1, 0.2, -0.1, 0.4, 0.0, -0.2, 8.1, 7.8, 8.3, 7.9, 8.0])
    grid, result = two_clusters(y)
    grid.check(result, np.array([0, 0, 0, 1, 1, 2, 2, 1, 2, 3, 3, 3]))


def test_loo_refits_an_observation_without_which_another_mode_is_as_large():
    grid, result = two_clusters(np.array([-0.1, 0.0, 0.1, 7.9, 8.1]))
    grid.check(result)


def test_copies_that_only_a_held_out_observation_tells_apart_both_count():
    y, is_first = np.append(2.1, np.linspace(3.4, 4.6, 11)), np.arange(12) == 0
    model = "m ~ normal(0, 2); y[1] ~ normal(m, 0.5); y[2 : ] ~ normal(m * m, 0.5);"
    code = program("real m;", model, "normal_lpdf(y[n] | n == 1 ? m : m * m, 0.5)")
    result = stanvi.fit(stanvi.Model(code=code, data={"N": 12, "y": y}), seed=1)
    means = np.where(is_first, M[:, None], M[:, None] ** 2)
    Grid(stats.norm.logpdf(M, 0, 2), stats.norm.logpdf(y, means, 0.5)).check(result)
