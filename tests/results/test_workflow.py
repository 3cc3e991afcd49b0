"""What every result can do after the fit."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import stanvi
from stanvi import StanVIError
from tests.support import REGRESSION, ROOT, fit_quietly, regression_data

NEW = {"N": 2, "K": 2, "X": [[1, 0], [1, 10]], "y": [0, 0]}


@pytest.fixture(scope="module", params=["fit", "sample", "nuts"])
def result(request, regression_fit, regression_chains, regression_nuts):
    return dict(fit=regression_fit, sample=regression_chains, nuts=regression_nuts)[request.param]


def test_predictions_for_new_data_keep_the_parameters(result, tmp_path):
    new = result.generate_quantities(data=NEW, seed=1)
    beta, sigma = result.stan_variable("beta"), result.stan_variable("sigma")
    np.testing.assert_array_equal(new.stan_variable("sigma"), sigma)
    noise = (new.stan_variable("y_rep") - beta @ np.transpose(NEW["X"])) / sigma[:, None]
    np.testing.assert_allclose([noise.mean(axis=0), noise.std(axis=0)], [[0, 0], [1, 1]], atol=0.06)
    assert result.stan_variable("y_rep").shape == (4000, 60)
    new.save(tmp_path / "new.nc")
    for each in (new, stanvi.load(tmp_path / "new.nc")):
        assert type(each) is type(result)
        assert "from the original data" in str(each) and "Verdict" not in str(each.summary())
        np.testing.assert_array_equal(each.stan_variable("y_rep"), new.stan_variable("y_rep"))
        groups = each.to_arviz(predictions="y_rep", constant_data=["X"])
        assert groups.predictions["y_rep"].shape[2:] == (2,)
        np.testing.assert_array_equal(groups.constant_data["X"], NEW["X"])


def test_another_program_may_order_its_parameters_otherwise(result, tmp_path):
    (file := tmp_path / "other.stan").write_text(
        "data { int K; } parameters { real<lower=0> sigma; vector[K] beta; }"
        "generated quantities { real ratio = beta[2] / sigma; }"
    )
    exact = result.stan_variable("beta")[:, 1] / result.stan_variable("sigma")
    for other in (file, stanvi.Model(file, {"K": 2})):
        np.testing.assert_allclose(
            result.generate_quantities(model=other).stan_variable("ratio"), exact
        )
    with pytest.raises(StanVIError, match=r"up to beta\[2\].*up to beta\[3\]"):
        result.generate_quantities({"K": 3}, model=file)


def test_constrained_arrays_come_back_as_they_were():
    code = """parameters { array[2] simplex[3] p; array[2] matrix<lower=0>[2, 3] m;
        corr_matrix[3] R; }
        model { for (i in 1 : 2) to_vector(m[i]) ~ lognormal(0, 1); }
        generated quantities { real y = p[2, 1] + m[1, 2, 3] + R[3, 2]; }"""
    fit = fit_quietly(stanvi.Model(code=code), draws=20)
    again = fit.generate_quantities()
    np.testing.assert_allclose(again.stan_variable("y"), fit.stan_variable("y"))
    assert str(again) == str(fit)


def test_what_cannot_be_predicted_or_refined_is_said(regression, regression_fit):
    with pytest.raises(StanVIError, match="sigma: variables= left it out"):
        regression_fit.redraw(5, variables="beta").generate_quantities(NEW)
    with pytest.raises(StanVIError, match="refine the original"):
        regression_fit.generate_quantities(NEW).refine()
    other = stanvi.Model(code=REGRESSION, data=NEW)
    assert "Verdict" not in str(regression_fit.redraw(5, model=other))
    assert "Verdict" in str(regression_fit.redraw(5, model=regression))


def test_every_result_is_saved_with_its_model(result, regression, tmp_path):
    assert result.model is regression
    result.save(tmp_path / "result.nc")
    loaded = stanvi.load(tmp_path / "result.nc")
    assert (type(loaded), str(loaded)) == (type(result), str(result))
    pd.testing.assert_frame_equal(loaded.draws_pd(), result.draws_pd())
    assert loaded.model.unconstrained_names == regression.unconstrained_names


def test_a_run_of_nuts_that_was_saved_without_a_format_opens():
    """This file is never regenerated."""
    run = stanvi.load(ROOT / "tests/files/nuts-before-format-4.nc")
    assert (run.sampler, run.seed, run.sample_stats["lp"].shape) == ("embedded", 1, (2, 10))
    x, matrix = run.stan_variable("draw"), run.stan_variable("m")
    np.testing.assert_allclose(matrix, x[:, None, None] * np.array([[1, 2, 3], [4, 5, 6]]))
    np.testing.assert_allclose(run.stan_variable("log_lik")[:, 1], -x)
    with pytest.raises(StanVIError, match="doesn't hold its Stan program"):
        run.generate_quantities()


def test_draws_for_pandas_and_xarray(result):
    frame, dataset, beta = result.draws_pd(), result.draws_xr(), result.stan_variable("beta")
    np.testing.assert_array_equal(frame["beta[2]"], beta[:, 1])
    np.testing.assert_array_equal(dataset["beta"].values.reshape(-1, 2), beta)
    assert (
        frame.groupby("chain__")["iter__"].max().tolist()
        == [dataset.sizes["draw"]] * dataset.sizes["chain"]
    )
    assert "log_lik" in dataset
    assert list(result.draws_pd(["sigma", "beta[2]"])) == ["beta[2]", "sigma"]


def test_vars_and_lp_are_taken_as_cmdstanpy_takes_them(result):
    frame, data = result.draws_pd(), regression_data()
    assert list(frame)[:5] == ["chain__", "iter__", "draw__", "lp__", "beta[1]"]
    beta, sigma = result.stan_variable("beta"), result.stan_variable("sigma")
    squares = np.sum((data["y"] - beta @ data["X"].T) ** 2, axis=1)
    exact = -squares / (2 * sigma**2) - (data["N"] - 1) * np.log(sigma)  # with the Jacobian
    np.testing.assert_allclose(frame["lp__"], exact, rtol=1e-9)
    names = ["chain__", "lp__", "sigma"]
    pd.testing.assert_frame_equal(result.draws_pd(vars=names), frame[names])
    np.testing.assert_array_equal(result.draws_xr(vars="lp__")["lp__"].values.ravel(), frame.lp__)
    assert list(result.draws_xr(vars=["sigma"])) == ["sigma"]
    assert result.summary(vars="lp__").loc["lp__", "mean"] == pytest.approx(exact.mean())
    with pytest.raises(StanVIError, match="only one"):
        result.draws_pd("beta", vars="sigma")


def test_a_posterior_predictive_plot_from_the_documented_call(result):
    data = result.to_arviz(posterior_predictive={"y": "y_rep"}, observed_data=["y"])
    np.testing.assert_array_equal(data.observed_data["y"], regression_data()["y"])
    plt.close("all")
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(
        data, **({"num_pp_samples": 5} if az.__version__.startswith("0.") else {"num_samples": 5})
    )
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")
    with pytest.raises(StanVIError, match="no data called 'Y'; its data are"):
        result.to_arviz(observed_data="Y")


def test_a_printed_summary_shows_the_parameters_within_80_columns(result):
    summary = result.summary()
    lines = str(summary).split("\n")
    assert [line.split()[0] for line in lines[1:4]] == ["beta[1]", "beta[2]", "sigma"]
    assert "50%" in lines[0] and max(map(len, lines[:5])) <= 80
    assert lines[4].startswith("Not shown: 60 of log_lik, 60 of y_rep")
    assert len(summary) == 123


def test_a_summary_of_elements_at_any_percentiles(result):
    summary = result.summary("beta[2]", percentiles=[2.5, 97.5])
    exact = np.percentile(result.stan_variable("beta")[:, 1], [2.5, 97.5])
    np.testing.assert_allclose(summary[["2.5%", "97.5%"]], [exact])
    with pytest.raises(StanVIError, match=r"no element beta\[3\]; there is beta\[1\] to beta\[2\]"):
        result.summary("beta[3]")
    with pytest.raises(StanVIError, match="from 0 to 100"):
        result.summary(percentiles=[101])


def test_a_notebook_shows_the_verdict_first(regression_fit, regression_nuts):
    result, report = regression_fit.refine(), stanvi.compare(regression_fit, regression_nuts)
    for shown in (
        regression_fit,
        regression_fit.diagnostics,
        result,
        result.diagnostics,
        result.summary(),
        report,
    ):
        assert shown._repr_html_().partition("</strong>")[0].endswith(">Verdict: good.")
    assert "4 chains" in regression_nuts._repr_html_()


def test_a_result_plots_its_trace_and_marginals(result):
    figure = result.plot()
    assert {axes.get_title() for axes in figure.axes} - {""} == {"beta[1]", "beta[2]", "sigma"}
    assert (figure.axes[0].get_ylabel() == "ELBO") != isinstance(result, stanvi.NutsFit)
    assert result.plot("y_rep[7]").axes[-1].get_title() == "y_rep[7]"
    plt.close("all")


def test_the_plot_begins_with_the_marginal_that_the_verdict_names():
    code = """parameters { vector[9] z; real a, b; }
        model { z ~ std_normal(); a ~ std_normal(); b ~ normal(a, 0.1); }"""
    fit = fit_quietly(stanvi.Model(code=code), rank=0, conditional=False)
    titles = [axes.get_title() for axes in fit.plot().axes]
    assert set(titles[1:3]) == {"a", "b"} and f": {titles[1]} " in fit.diagnostics.message
    plt.close("all")


def test_nuts_starts_at_its_inits():
    code = "parameters { real x, y; } model { abs(x) ~ normal(20, 1); y ~ std_normal(); }"
    model, options = stanvi.Model(code=code), {"seed": 1, "chains": 2, "sampler": "embedded"}
    with pytest.warns(stanvi.StanVIWarning, match="disagree about x"):
        run = stanvi.nuts(model, inits=[{"x": -20}, {"x": 20}], **options)
    np.testing.assert_allclose(run.draws_xr()["x"].mean("draw"), [-20, 20], atol=0.3)
    assert stanvi.nuts(model, inits={"x": -20}, **options).stan_variable("x").max() < 0
    assert stanvi.nuts(model, inits=run, **options).stan_variable("x").min() > 0
    with pytest.raises(StanVIError, match="3 sets of inits for 2 chains"):
        stanvi.nuts(model, inits=[{}] * 3, **options)
