"""`sample` and `refine`: the rungs, their exactness, and what their results can do."""

import pickle
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import integrate, stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.reference.sampler import run_nuts
from stanvi.refine.health import Health, steps_of
from stanvi.refine.mixing import mixing
from stanvi.refine.verdict import judge_chains
from tests.support import (
    FUNNEL,
    REGRESSION,
    error,
    exact_regression,
    fit_quietly,
    gaussian,
    regression_data,
    spoilt,
)

MEAN_FIELD = {"rank": 0, "conditional": False}
CORRELATED = np.array([[1, 0.8], [0.8, 1]])
KNOWN = """parameters { real<lower=0> a; real<lower=0, upper=1> b; real c; }
    model { a ~ gamma(2, 1); b ~ beta(1, 4); c ~ student_t(6, 3, 2); }"""


@pytest.fixture(scope="module")
def refined(regression_chains):
    return regression_chains


@pytest.fixture(scope="module")
def ridge():
    """Its mean-field fit is a hundred times too narrow, so chains must learn another map."""
    data = regression_data(offset=100)
    return data, fit_quietly(stanvi.Model(code=REGRESSION, data=data), **MEAN_FIELD)


@pytest.fixture(scope="module")
def by_nuts(ridge):
    with pytest.MonkeyPatch.context() as monkeypatch:
        keep_chains_from_learning(monkeypatch)
        return ridge[1].refine(seed=1)


def keep_chains_from_learning(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("stanvi.refine.chains.learn", fail)
    monkeypatch.setattr("stanvi.methods.rungs.ladder.GRADIENTS_A_DRAW", 300)


def test_a_good_fit_is_the_answer(schools, schools_fit):
    result = stanvi.sample(schools, seed=1)
    assert (result.method, result.diagnostics.verdict) == ("variational", "good")
    assert result.diagnostics.gradient_evaluations == schools_fit.diagnostics.gradient_evaluations
    assert result.diagnostics.fit_error is None
    np.testing.assert_array_equal(result.stan_variable("tau"), schools_fit.stan_variable("tau"))
    assert "r_hat" not in result.summary()
    fewer = schools_fit.refine(seed=2, draws=50, variables="mu")
    assert {k: v.shape for k, v in fewer.stan_variables().items()} == {"mu": (50,)}


@pytest.mark.parametrize("options", [{}, {"rank": 1}, {"copula": "t", "transform": "igh"}], ids=str)
def test_chains_are_exact_from_a_narrow_and_shifted_fit(options):
    fit = spoilt(fit_quietly(stanvi.Model(code=KNOWN), **options))
    result = fit.refine(seed=1, exact=True, effective_size=10_000)
    truths = {"a": stats.gamma(2), "b": stats.beta(1, 4), "c": stats.t(6, 3, 2)}
    errors = [error(fit.stan_variable(name), truth) for name, truth in truths.items()]
    assert min(errors) > 0.4
    assert max(error(result.stan_variable(name), truth) for name, truth in truths.items()) < 0.035
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert result.diagnostics.fit_error == pytest.approx(max(errors), abs=0.05)
    assert result.summary()["ess_bulk"].min() >= 10_000


@pytest.mark.parametrize("options", [{}, {"rank": 1}], ids=["curvature", "conditional"])
def test_chains_are_exact_through_either_layer(options):
    fit = fit_quietly(stanvi.Model(code=FUNNEL), **options)
    assert fit._record.member.conditional if options else fit._record.member.gaussian_layer
    result = spoilt(fit, 0.4, 0.8).refine(seed=1, exact=True, effective_size=3000)
    v, x = result.stan_variable("v"), result.stan_variable("x")
    assert result.method == "refined"
    assert error(v, stats.norm(0, 3)) < 0.05
    assert error((x.T * np.exp(-v / 2)).ravel(), stats.norm()) < 0.02
    heights = stats.norm.logpdf(v, 0, 3) + stats.norm.logpdf(x.T, 0, np.exp(v / 2)).sum(axis=0)
    np.testing.assert_allclose(result.sample_stats["lp"].ravel(), heights)


def test_chains_respect_a_wall_that_gradients_do_not_show():
    code = 'parameters { real x; } model { if (x < 0) reject("no"); x ~ std_normal(); }'
    result = fit_quietly(stanvi.Model(code=code)).refine(seed=1, exact=True, effective_size=2000)
    assert (result.method, result.diagnostics.divergences) == ("refined", 0)
    assert error(result.stan_variable("x"), stats.halfnorm()) < 0.05


def test_sample_is_a_fit_and_its_refinement_on_any_number_of_threads():
    model = gaussian(np.zeros(2), CORRELATED)
    result = stanvi.sample(model, seed=3, **MEAN_FIELD)
    with pytest.warns(StanVIWarning, match=r"use fit\.refine\(\)"):
        fit = stanvi.fit(model, seed=3, **MEAN_FIELD)
    again, draws = fit.refine(seed=3, threads=2), result.stan_variable("theta")
    assert (again.fit, again.diagnostics) == (fit, result.diagnostics)
    np.testing.assert_array_equal(again.stan_variable("theta"), draws)
    assert not np.array_equal(fit.refine(seed=4).stan_variable("theta"), draws)
    np.testing.assert_allclose(np.cov(draws.T), CORRELATED, atol=0.12)


def test_every_gradient_is_counted():
    calls = [0]

    def gradient(x):
        calls[0] += 1
        return -2 * x

    model = stanvi.Model.from_function(lambda x: -x @ x, 2, gradient=gradient)
    result = stanvi.sample(model, seed=1, exact=True, draws=30)
    assert result.diagnostics.gradient_evaluations == calls[0]
    assert calls[0] > result.fit.diagnostics.gradient_evaluations
    assert result.sample_stats["lp"].shape == (10, 3)
    assert result.diagnostics.fit_error < 0.1  # though so few draws would show far more


def test_chains_that_crawl_hand_over_to_nuts_early(ridge, by_nuts, monkeypatch):
    betas, _ = exact_regression(ridge[0])
    assert (by_nuts.method, by_nuts.diagnostics.verdict) == ("nuts", "good")
    assert error(by_nuts.stan_variable("beta")[:, 1], betas[1]) < 0.1
    assert by_nuts.diagnostics.fit_error > 0.7
    assert by_nuts.sample_stats["tree_depth"].shape == (4, 1000)
    keep_chains_from_learning(monkeypatch)

    def fail(*_):
        raise StanVIError("It has no compiler.")

    monkeypatch.setattr("stanvi.methods.rungs.nuts_rung.run_nuts", fail)
    with pytest.warns(StanVIWarning) as said:
        kept = ridge[1].refine(seed=1)
    assert "NUTS could not take over. It has no compiler." in str(said[0].message)
    assert (kept.method, kept.diagnostics.verdict) == ("refined", "unreliable")
    assert kept.diagnostics.gradient_evaluations < 40_000


def test_chains_mend_a_fit_that_is_a_hundred_times_too_narrow(ridge):
    result, (betas, _) = ridge[1].refine(seed=1), exact_regression(ridge[0])
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert error(result.stan_variable("beta")[:, 1], betas[1]) < 0.1
    assert result.diagnostics.gradient_evaluations < ridge[1].diagnostics.gradient_evaluations + 2e4


@pytest.mark.filterwarnings("ignore:Only .* the chains ended early")
def test_a_funnel_that_no_rung_can_enter_is_not_good(monkeypatch):
    keep_chains_from_learning(monkeypatch)
    causes = "diverged|stuck|disagree|effective size of v|v has a long tail"
    with pytest.warns(StanVIWarning, match=causes):
        result = stanvi.sample(stanvi.Model(code=FUNNEL), seed=1, conditional=False)
    assert result.diagnostics.verdict != "good"
    assert result.method == "nuts"


def test_chains_keep_to_one_of_two_mirror_images():
    code = "parameters { real x; } model { 4 ~ normal(square(x), 0.3); }"
    with pytest.warns(StanVIWarning, match="2 separate modes that only relabel or flip"):
        result = stanvi.sample(stanvi.Model(code=code), seed=1, exact=True)
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert len(np.unique(np.sign(result.stan_variable("x")))) == 1

    def density(x):
        return stats.norm.pdf(4, x * x, 0.3)

    mean = integrate.quad(lambda x: x * density(x), 1, 3)[0] / integrate.quad(density, 1, 3)[0]
    assert np.abs(result.stan_variable("x")).mean() == pytest.approx(mean, abs=0.005)


def test_an_improper_posterior_is_not_sampled():
    model = stanvi.Model(code="parameters { real x; real loose; } model { x ~ std_normal(); }")
    with pytest.warns(StanVIWarning, match="loose runs away"):
        result = stanvi.sample(model, seed=1)
    assert result.diagnostics.gradient_evaluations == result.fit.diagnostics.gradient_evaluations


@pytest.mark.parametrize(
    ("change", "verdict", "words"),
    [
        ({}, "good", "agree"),
        ({"divergences": 30}, "approximate", "0.8% of the transitions"),
        ({"divergences": 300}, "unreliable", "7.5% of the transitions"),
        ({"is_walled_in": True}, "approximate", "fail at one edge"),
        ({"stuck_chains": 2}, "unreliable", "2 of the chains stuck"),
        ({"r_hat": 1.07}, "approximate", "disagree about b"),
        ({"r_hat": 1.3}, "unreliable", "disagree about b"),
        ({"effective_size": 400}, "approximate", "of a is only 400"),
        ({"effective_size": 40}, "unreliable", "of a is only 40"),
    ],
)
def test_what_counts_in_the_verdict(change, verdict, words):
    health = Health(900, "a", 1.01, "b", 0, 0, 4000)._replace(**change)
    word, message = judge_chains(health, 600)
    assert word == verdict
    assert words in message


def examined(draws, chains):
    labels = list(map(str, range(draws.shape[1])))
    health = steps_of(draws, {"diverging": np.zeros(len(draws))}, chains)
    return health.covering(draws, labels, chains)


def test_a_stuck_chain_is_seen_where_r_hat_misses_it():
    draws = np.random.default_rng(0).normal(size=(20, 200, 3))
    draws[7, 100:160], draws[..., 0] = draws[7, 100], 1
    health = examined(draws.reshape(-1, 3), 20)
    assert (health.stuck_chains, health.is_good(600)) == (1, False)
    assert health.r_hat < 1.05


@pytest.mark.parametrize("fault", ["slow", "shifted", "wider"])
def test_the_worst_of_many_parameters_is_found_without_ranking_them_all(fault):
    draws = np.random.default_rng(0).standard_cauchy(size=(10, 200, 300))
    own = draws[..., 217]
    if fault == "slow":
        own[:] = np.repeat(own[:, :50], 4, axis=1)
    else:
        own[3] = own[3] + 2 if fault == "shifted" else own[3] * 6
    draws = draws.reshape(2000, -1)
    health, (r_hat, sizes) = examined(draws, 10), mixing(draws, 10, with_tails=True)
    assert (health.r_hat, health.effective_size) == pytest.approx((r_hat.max(), sizes.min()))
    assert "217" in (health.slowest, health.least_mixed)


def test_mixing_with_ties_is_arvizs():
    draws = np.random.default_rng(0).normal(size=(6, 301)).cumsum(axis=1).round() % 7
    r_hat, size = mixing(draws.reshape(-1, 1), 6)
    assert r_hat[0] == pytest.approx(float(az.rhat(draws)), abs=1e-3)
    assert size[0] == pytest.approx(float(az.ess(draws)), rel=0.05)


def test_a_slow_tail_counts_though_the_bulk_mixes():
    draws = np.random.default_rng(0).normal(size=(10, 400))
    for chain in draws:  # each chain makes its lowest values in one stretch
        order = np.argsort(chain > np.quantile(chain, 0.05), kind="stable")
        chain[:] = np.roll(chain[order], order[0])
    tail, bulk = float(az.ess(draws, method="quantile", prob=0.05)), float(az.ess(draws))
    assert examined(draws.reshape(-1, 1), 10).effective_size == pytest.approx(tail, rel=0.1)
    assert tail < bulk / 2


def slow_gaussian(after):
    """`after` is called with each count of calls."""
    calls, precision = [0], np.linalg.inv(CORRELATED)

    def log_density(x):
        calls[0] += 1
        after(calls[0])
        return -x @ precision @ x / 2, -precision @ x

    return stanvi.Model.from_function(log_density, 2)


@pytest.mark.parametrize(("calls", "method"), [(500, "variational"), (40_000, "refined")])
def test_ctrl_c_returns_the_best_so_far(calls, method):
    fit = fit_quietly(gaussian(np.zeros(2), CORRELATED), **MEAN_FIELD)
    model = slow_gaussian(lambda count: count == calls and signal.raise_signal(signal.SIGINT))
    with pytest.warns(StanVIWarning, match="It was interrupted") as said:
        result = fit.refine(seed=1, model=model, effective_size=50_000, draws=4000)
    assert (result.method, result.diagnostics.ending) == (method, "interrupted")
    assert len(result.stan_variable("theta")) == 4000
    assert "refine" not in str(said[0].message)


def test_timeout_stops_the_fit_and_the_chains(schools, schools_fit, clock):
    with pytest.warns(StanVIWarning, match="timeout"):
        assert stanvi.sample(schools, seed=1, timeout=1e-9).diagnostics.ending == "timeout"
    with pytest.warns(StanVIWarning, match="timeout. These are the fit's draws"):
        assert schools_fit.refine(exact=True, timeout=1e-9).diagnostics.verdict == "good"
    fit = fit_quietly(gaussian(np.zeros(2), CORRELATED), **MEAN_FIELD)
    with pytest.warns(StanVIWarning, match="timeout"):
        result = fit.refine(seed=1, model=slow_gaussian(lambda _: clock.advance(1e-3)), timeout=0.5)
    assert (result.method, result.diagnostics.ending) == ("variational", "timeout")


def test_timeout_stops_nuts(ridge, monkeypatch, clock):
    keep_chains_from_learning(monkeypatch)

    def endless(model, plan, sampler):
        return run_nuts(model, replace(plan, draws=100_000, timeout=1e-9), sampler)

    monkeypatch.setattr("stanvi.methods.rungs.nuts_rung.run_nuts", endless)
    with pytest.warns(StanVIWarning, match="timeout"):
        assert ridge[1].refine(seed=1, timeout=600).diagnostics.ending == "timeout"


@pytest.mark.filterwarnings("ignore:Only .* it was interrupted")
def test_ctrl_c_keeps_the_stretches_that_nuts_has_finished(ridge, monkeypatch):
    keep_chains_from_learning(monkeypatch)
    runs = []

    def interrupted_in_the_third(model, plan, sampler):
        if len(runs) == 2:
            raise KeyboardInterrupt
        runs.append(run_nuts(model, plan, sampler))
        return runs[-1]

    monkeypatch.setattr("stanvi.methods.rungs.nuts_rung.run_nuts", interrupted_in_the_third)
    with pytest.warns(StanVIWarning, match="It was interrupted"):
        result = ridge[1].refine(seed=1, effective_size=2000)
    assert (result.method, result.diagnostics.ending) == ("nuts", "interrupted")
    heights = np.hstack([run.statistics["lp"].reshape(4, -1) for run in runs])
    np.testing.assert_array_equal(result.sample_stats["lp"], heights)


def test_arviz_gets_real_chains(refined):
    data = refined.to_arviz()
    assert data.posterior["beta"].shape == (10, 400, 2)
    assert data.posterior.attrs["method"] == "refined"
    assert {"lp", "diverging", "energy", "step_size", "n_steps"} <= set(data.sample_stats)
    judged = [*data.posterior["beta"].values.T, data.posterior["sigma"].values.T]
    judged += [*data.log_likelihood["log_lik"].values.T, data.sample_stats["lp"].values.T]
    ways = [{}, {"method": "quantile", "prob": 0.05}, {"method": "quantile", "prob": 0.95}]
    least = min(float(az.ess(draws.T, **way)) for draws in judged for way in ways)
    assert refined.diagnostics.effective_size == pytest.approx(least, rel=0.1)
    assert data.log_likelihood["log_lik"].shape == (10, 400, 60)


@pytest.mark.parametrize("rung", ["variational", "refined", "nuts"])
def test_a_result_comes_back_whole(rung, regression_fit, refined, by_nuts, tmp_path):
    result = {"variational": regression_fit.refine(seed=1), "refined": refined, "nuts": by_nuts}[
        rung
    ]
    result.save(tmp_path / "result.nc")
    for again in (stanvi.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result))):
        assert (again.method, again.diagnostics, again.seed) == (rung, result.diagnostics, 1)
        assert (again.fit.diagnostics, again.fit.info) == (result.fit.diagnostics, result.fit.info)
        for one, other in ((again, result), (again.fit, result.fit)):
            np.testing.assert_equal(one.stan_variables(), other.stan_variables())
        np.testing.assert_equal(again.sample_stats, result.sample_stats)
        assert repr(again) == repr(result)
    opened = az.from_netcdf(str(tmp_path / "result.nc")).posterior["sigma"]
    np.testing.assert_array_equal(opened.values.ravel(), result.stan_variable("sigma"))


def test_it_compares_as_a_fit_and_as_a_reference(refined, regression_nuts, tmp_path):
    report = stanvi.compare([refined, refined.fit], regression_nuts)
    assert report.worst_error < 0.1
    row = report.overall.loc["stanvi (refined)"]
    assert row["verdict"] == "good"
    assert row["gradient_evaluations"] == refined.diagnostics.gradient_evaluations
    refined.save(tmp_path / "result.nc")
    against = stanvi.compare(refined.fit, tmp_path / "result.nc")
    assert against.worst_error == pytest.approx(refined.diagnostics.fit_error)


def test_fit_many_refines():
    model = stanvi.Model(code=KNOWN)
    with ThreadPoolExecutor(2) as pool:
        results = stanvi.fit_many(model, seeds=[1, 2], refine=True, exact=True, executor=pool)
    alone = stanvi.sample(model, seed=2, exact=True)
    assert [result.method for result in results] == ["refined"] * 2
    np.testing.assert_array_equal(results[1].stan_variable("a"), alone.stan_variable("a"))
    with pytest.raises(StanVIError, match="no option exact"):
        stanvi.fit_many(model, seeds=[1], exact=True)


def test_progress_shows_both_stages(schools, capsys, clock):
    stanvi.sample(schools, seed=1, exact=True, progress=True)
    shown = capsys.readouterr().err
    assert 0 <= shown.index("Fitting eight_schools") < shown.index("Refining eight_schools")
    assert re.search(r"effective size [\d,]+ of 600, about 00:00 left", shown)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effective_size": 0}, "effective_size must be"),
        ({"exact": "yes"}, "True or False"),
        ({"draws": 1.5}, "draws must be"),
        ({"variables": "nothing"}, "no variable 'nothing'"),
        ({"variables": "nothing", "exact": True}, "no variable 'nothing'"),
        ({"timeout": -1}, "positive"),
        ({"effective_size": 10**13, "exact": True}, "GB"),
    ],
)
def test_bad_options(schools_fit, options, message):
    with pytest.raises(StanVIError, match=message):
        schools_fit.refine(**options)
