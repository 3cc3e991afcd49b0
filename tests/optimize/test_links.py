"""Large posteriors with no drivers, whose dependence is sparse."""

import numpy as np
from scipy import sparse, stats

import stanvi
from tests.support import RANDOM_WALK, ROOT, error, fit_quietly, gaussian


def test_a_long_state_space_model_matches_its_exact_posterior():
    size, rng = 1500, np.random.default_rng(0)
    y = 3 + np.cumsum(rng.normal(0, 0.1, size)) + rng.normal(size=size)
    code = """data { int T; vector[T] y; } parameters { vector[T] x; real mu; }
        model { x[1] ~ normal(0, 0.3); x[2 : T] ~ normal(0.98 * x[1 : T - 1], 0.3);
                y ~ normal(mu + x, 1); }"""
    fit = stanvi.fit(stanvi.Model(code=code, data={"T": size, "y": y}), seed=1)
    steps = (np.eye(size, size + 1) - 0.98 * np.eye(size, size + 1, -1)) / 0.3
    design = np.column_stack([np.eye(size), np.ones(size)])
    covariance = np.linalg.inv(steps.T @ steps + design.T @ design)
    means, spreads = covariance @ design.T @ y, np.sqrt(covariance.diagonal())
    draws = np.column_stack([fit.stan_variable("x"), fit.stan_variable("mu")])
    assert fit.info.links >= size - 1 - 2 * fit.info.rank
    assert (
        max(error(draws[:, i], stats.norm(means[i], spreads[i])) for i in range(0, 1501, 20)) < 0.1
    )
    assert f"{fit.info.links:,} links" in repr(fit)


def test_correlated_pairs_get_links_but_a_given_rank_gets_none():
    model = gaussian(np.zeros(300), np.kron(np.eye(150), [[1, 0.9], [0.9, 1]]))
    fit = stanvi.fit(model, seed=1)
    assert fit.diagnostics.elbo > -0.1
    assert fit.info.links > 140
    assert fit.approximation.num_parameters < 300 * 12
    assert fit_quietly(model, rank=3, max_steps=60).info.links == 0


def test_dense_dependence_still_gets_full_rank():
    design = np.random.default_rng(0).normal(size=(300, 160))
    fit = stanvi.fit(gaussian(np.zeros(160), np.linalg.inv(design.T @ design)), seed=1)
    assert (fit.info.rank, fit.info.links) == ("full", 0)
    assert fit.diagnostics.elbo > -0.1


def test_a_fit_continues_with_its_links_only_where_the_options_allow_them():
    fit = stanvi.fit(stanvi.Model(code=RANDOM_WALK, data={"T": 200}), seed=1)
    np.testing.assert_allclose(fit.stan_variable("x").var(axis=0), np.arange(1, 201), rtol=0.15)
    assert stanvi.fit(fit, seed=2).info.links == fit.info.links > 0
    for options in ({"rank": fit.info.rank}, {"optimizer": "adadelta"}):
        assert fit_quietly(fit, max_steps=20, **options).info.links == 0


def test_a_lattice_is_held_whole():
    line = 2 * np.eye(36) - np.eye(36, k=1) - np.eye(36, k=-1)
    precision = np.kron(line, np.eye(36)) + np.kron(np.eye(36), line)
    matrix, covariance = sparse.csr_array(precision), np.linalg.inv(precision)
    model = stanvi.Model.from_function(lambda x: (-x @ (g := matrix @ x) / 2, -g), 36**2)
    fit = stanvi.fit(model, seed=1)
    exact = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(fit.stan_variable("theta").std(axis=0), exact, rtol=0.06)
    evidence = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    assert abs(fit.diagnostics.elbo - evidence) < 0.01


def test_a_fit_whose_links_are_in_its_correlation_is_saved_refined_and_continued(tmp_path):
    old = stanvi.load(ROOT / "tests/files/format-2.nc")
    old.save(tmp_path / "again.nc")
    again = stanvi.load(tmp_path / "again.nc").approximation
    np.testing.assert_array_equal(again.sample(3, seed=1), old.approximation.sample(3, seed=1))
    for result in (stanvi.fit(old, seed=1), old.refine(seed=1, exact=True)):
        steps = np.diff(result.stan_variable("x"), axis=1)
        np.testing.assert_allclose(steps.std(axis=0), 1, rtol=0.15)
