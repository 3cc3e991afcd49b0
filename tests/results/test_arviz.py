"""CI runs these under both ArviZ 0.x and 1.x."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import stanvi
from tests.support import regression_data

OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def labelled(regression_fit):
    return regression_fit.to_arviz(
        coords={"term": ["intercept", "slope"]},
        dims={"beta": ["term"], "y": ["row"], "y_rep": ["row"], "log_lik": ["row"]},
        log_likelihood={"y": "log_lik"},
        posterior_predictive={"y": "y_rep"},
        observed_data={"y": regression_data()["y"]},
    )


def test_groups_and_labels(labelled, regression_fit):
    assert type(labelled).__name__ == ("InferenceData" if OLD else "DataTree")
    assert set(labelled.posterior.data_vars) == {"beta", "sigma"}
    slope = labelled.posterior["beta"].sel(term="slope")
    np.testing.assert_array_equal(slope[0], regression_fit.stan_variable("beta")[:, 1])
    assert (
        labelled.log_likelihood["y"].dims
        == labelled.posterior_predictive["y"].dims
        == ("chain", "draw", "row")
    )
    assert labelled.observed_data["y"].dims == ("row",)
    assert list(az.summary(labelled).index) == ["beta[intercept]", "beta[slope]", "sigma"]


def test_sample_stats_hold_each_draws_densities(regression_fit):
    data, beta, sigma = regression_data(), *map(regression_fit.stan_variable, ("beta", "sigma"))
    found = regression_fit.to_arviz().sample_stats
    log_p = stats.norm.logpdf(data["y"], beta @ data["X"].T, sigma[:, None]).sum(axis=1) + np.log(
        sigma
    )
    np.testing.assert_allclose(found["log_p"][0], log_p + 30 * np.log(2 * np.pi))
    points = np.column_stack([beta, np.log(sigma)])
    np.testing.assert_allclose(found["log_q"][0], regression_fit.approximation.log_density(points))


def test_loo_agrees_with_nuts(regression_fit, regression_nuts):
    data = {"fit": regression_fit.to_arviz(), "nuts": regression_nuts.to_arviz()}
    ours, theirs = (
        getattr(az.loo(idata), "elpd_loo" if OLD else "elpd") for idata in data.values()
    )
    assert ours == pytest.approx(theirs, abs=0.5)
    assert set(az.compare(data).index) == {"fit", "nuts"}
    assert data["nuts"].sample_stats["diverging"].shape == (4, 1000)


def test_plots_draw_something(labelled):
    predictive = (
        (lambda d: az.plot_ppc(d, num_pp_samples=5))
        if OLD
        else (lambda d: az.plot_ppc_dist(d, num_samples=5))
    )
    for plot in (az.plot_forest, az.plot_pair, predictive):
        plot(labelled)
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.close("all")


def test_reserved_names_and_integers():
    code = """parameters { real draw; vector[2] chain; }
        model { draw ~ normal(5, 1); chain ~ std_normal(); }
        generated quantities { int k = poisson_rng(3); }"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1)
    with pytest.warns(stanvi.StanVIWarning, match="draw is draw_, chain is chain_"):
        posterior = fit.to_arviz().posterior
    np.testing.assert_array_equal(posterior["draw_"][0], fit.stan_variable("draw"))
    assert (posterior["chain_"].shape, posterior["k"].dtype) == ((1, 4000, 2), np.int64)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"posterior_predictive": "y_new"}, "no variable y_new"),
        ({"dims": {"beta": ["a", "b"]}}, "beta 2 dimensions, but it has 1"),
        ({"dims": {"beta": ["a"]}, "coords": {"a": [1, 2, 3]}}, "3 labels for a, but beta has 2"),
        ({"dims": {"beta": ["a"], "y_rep": ["a"]}}, "a has two sizes"),
    ],
)
def test_labels_that_do_not_fit(regression_fit, options, message):
    with pytest.raises(stanvi.StanVIError, match=message):
        regression_fit.to_arviz(**options)


def test_arviz_data_and_its_file_are_references(regression_fit, regression_nuts, tmp_path):
    direct = stanvi.compare(regression_fit, regression_nuts).table
    regression_nuts.to_arviz().to_netcdf(str(tmp_path / "nuts.nc"))
    for reference in (regression_nuts.to_arviz(), tmp_path / "nuts.nc"):
        np.testing.assert_allclose(stanvi.compare(regression_fit, reference).table, direct)


def test_our_r_hat_and_effective_size_are_arvizs(regression_nuts):
    ours, idata = regression_nuts.summary("beta"), regression_nuts.to_arviz()
    np.testing.assert_allclose(ours["r_hat"], az.rhat(idata, var_names="beta")["beta"], rtol=1e-4)
    np.testing.assert_allclose(ours["ess_bulk"], az.ess(idata, var_names="beta")["beta"], rtol=0.03)
