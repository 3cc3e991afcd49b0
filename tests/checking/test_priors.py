"""Simulators, and the priors' groups for ArviZ."""

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIError
from tests.support import error, python

SIMULATOR = """
data { int N; }
generated quantities {
  vector[3] b = to_vector(normal_rng(zeros_vector(3), 2));
  array[N] real y_rep = normal_rng(rep_vector(b[1], N), 1);
  int k = poisson_rng(3);
}
"""


@pytest.fixture(scope="module")
def simulator():
    return stanvi.Model(code=SIMULATOR, data={"N": 40})


@pytest.mark.parametrize("method", [stanvi.sample, stanvi.nuts])
def test_a_program_with_no_parameters_is_simulated(simulator, method, tmp_path):
    result = method(simulator, seed=1)
    y = result.stan_variable("y_rep")
    assert y.shape == (4000, 40)
    assert error(y[:, 0], stats.norm(0, np.sqrt(5))) < 0.06
    assert len(np.unique(y[:, 0])) == 4000
    np.testing.assert_array_equal(method(simulator, seed=1).stan_variable("y_rep"), y)
    assert result.summary("k")["mean"].item() == pytest.approx(3, abs=0.1)
    assert len(result.draws_pd()) == 4000
    assert result.write_csv(tmp_path / "chains")
    assert result.plot().axes
    result.save(tmp_path / "prior.nc")
    saved = stanvi.load(tmp_path / "prior.nc")
    assert "independent simulations" in str(saved)
    assert saved.diagnostics.verdict == "good"
    with pytest.raises(StanVIError, match="no parameters"):
        saved.log_evidence()


def test_the_command_and_fit_many_simulate_too(simulator, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        (result,) = stanvi.fit_many(simulator, [{"N": 2}], refine=True, draws=7, executor=pool)
    assert result.stan_variable("y_rep").shape == (7, 2)
    (tmp_path / "prior.stan").write_text(SIMULATOR)
    done = python("-m", "stanvi", "sample", tmp_path / "prior.stan", "--data", '{"N": 2}')
    assert done.returncode == 0
    assert "y_rep[2]" in done.stdout


def test_prior_draws_are_labelled_as_the_posteriors_are(linear, simulator):
    prior, result = stanvi.sample(simulator, seed=1, draws=50), linear("varying_intercepts")[1]
    data = result.to_arviz(
        prior=prior,
        posterior_predictive={"y": "y_rep"},
        coords={"term": ["one", "x", "w"]},
        dims={"b": ["term"], "y": ["row"], "z": ["group"]},
    )
    assert set(data.prior.data_vars) == {"b", "k"}
    np.testing.assert_array_equal(data.prior["b"].sel(term="x")[0], prior.stan_variable("b")[:, 1])
    assert data.prior_predictive["y"].dims == data.posterior_predictive["y"].dims
    with pytest.raises(StanVIError, match="prior must be a result"):
        result.to_arviz(prior_predictive="y_rep")


def test_the_log_prior_is_evaluated_or_taken_from_the_program(linear):
    result = linear("unknown_variance", "chains")[1]
    b, v = result.stan_variable("b"), result.stan_variable("v")
    outermost = result.to_arviz(log_prior=True).log_prior
    assert list(outermost.data_vars) == ["v"]
    np.testing.assert_allclose(outermost["v"].values.ravel(), stats.invgamma.logpdf(v, 3, scale=2))
    named = result.to_arviz(log_prior="b").log_prior["b"].values.ravel()
    np.testing.assert_allclose(named, stats.norm.logpdf(b, 0, 2 * np.sqrt(v)[:, None]).sum(axis=1))
    code = """parameters { real x, w; } transformed parameters { real lprior = -x ^ 2; }
    model { target += lprior - w ^ 2; }"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1)
    own = fit.to_arviz(log_prior=True).log_prior["lprior"][0]
    np.testing.assert_allclose(own, -(fit.stan_variable("x") ** 2))
    assert "lprior" in fit.to_arviz().posterior
    with pytest.raises(StanVIError, match="no distribution for w"):
        fit.to_arviz(log_prior="w")
