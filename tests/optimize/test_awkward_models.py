"""Models and circumstances that go wrong, and what the user is told."""

import itertools
import signal

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.stan.engines.printing import limited_prints
from tests.support import FUNNEL, error, fit_quietly


def model(parameters, statements, quantities=""):
    code = f"""parameters {{ {parameters} }} model {{ {statements} }}
        generated quantities {{ {quantities} }}"""
    return stanvi.Model(code=code)


def test_no_parameters_is_explained():
    for declaration in ("", "vector[0] x;"):
        with pytest.raises(StanVIError, match="no parameters"):
            stanvi.fit(model(declaration, ""))


@pytest.mark.parametrize(
    "refusal", ['reject("negative")', "target += not_a_number()", "target += negative_infinity()"]
)
def test_no_draw_lies_where_the_model_rejects(refusal):
    fit = fit_quietly(model("real x;", f"if (x < -1) {refusal}; x ~ std_normal();"))
    draws = fit.stan_variable("x")
    assert len(draws) == 4000
    assert draws.min() >= -1
    assert error(draws, stats.truncnorm(-1, np.inf)) < 0.06
    assert fit.diagnostics.rejected_share == pytest.approx(stats.norm.cdf(-1), abs=0.03)
    assert fit.diagnostics.elbo == pytest.approx(
        np.log(np.sqrt(2 * np.pi) * stats.norm.cdf(1)), abs=0.03
    )


@pytest.mark.parametrize(
    ("statements", "exact"),
    [
        ('if (x < 0) reject("no"); target += -x;', stats.expon()),
        ('if (x < 0 || x > 1) reject("no");', stats.uniform()),
        ('if (x < 20) reject("no"); x ~ normal(25, 1);', stats.norm(25)),
    ],
)
def test_hard_walls_never_get_a_better_verdict_than_they_deserve(statements, exact):
    fit = fit_quietly(model("real x;", statements))
    found = error(fit.stan_variable("x"), exact)
    assert exact.pdf(fit.stan_variable("x")).all()
    assert found < (0.25 if fit.diagnostics.verdict == "good" else 0.6)


@pytest.mark.parametrize(
    "statements",
    [
        "vector[2] v = [1, 2]'; int k = 1; if (x > 1) k = 3; target += v[k];",
        "vector[2] v = [1, 2]'; int k = 1; if (x > 2.5) k = 0; v[k] = x; target += v[2];",
        "if (x > 1) target += normal_lpdf([1, 2]' | [1, 2, x]', 1);",
    ],
)
def test_a_wrong_index_or_size_is_an_error_and_no_rejection(statements):
    with pytest.raises(
        StanVIError, match=r"line 1: in .*(out of range|must match in size).*would stop"
    ):
        stanvi.fit(model("real x;", f"x ~ std_normal(); {statements}"), seed=1)


@pytest.mark.filterwarnings("ignore:The fit is")
def test_many_rejections_are_warned_of_in_the_models_words():
    statements = 'x ~ std_normal(); if (x > 1) reject("my index out of range");'
    with pytest.warns(StanVIWarning, match=r"rejects 1\d% of the draws.*my index out of range"):
        stanvi.fit(model("real x;", statements), seed=1)


@pytest.mark.parametrize("optimizer", ["auto", "adadelta"])
def test_with_no_valid_start_the_error_quotes_stan(optimizer):
    with pytest.raises(StanVIError, match=r"starting points.*normal_lpdf: Scale parameter"):
        stanvi.fit(model("real x;", "1 ~ normal(0, -exp(x));"), optimizer=optimizer)


@pytest.mark.parametrize(
    ("declaration", "statement"),
    [
        ("real loose;", ""),
        ("real<lower=0> loose;", ""),
        ("real<lower=0> loose;", "target += -2 * log(loose);"),
        ("real loose;", "1 ~ bernoulli_logit(loose);"),
        ("real loose;", "target += loose;"),
        ("vector[60] loose;", "loose[2:] ~ std_normal();"),
        ("vector[2] loose;", "sum(loose) ~ std_normal();"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only", "ignore:The model rejects")
def test_an_improper_posterior_is_unreliable_and_names_the_parameter(declaration, statement):
    with pytest.warns(StanVIWarning, match="unreliable.*loose"):
        fit = stanvi.fit(
            model(f"real fine; {declaration}", f"fine ~ std_normal(); {statement}"), seed=1
        )
    assert (fit.diagnostics.verdict, fit.diagnostics.converged) == ("unreliable", False)


def test_generated_quantities_that_throw_keep_their_row():
    with pytest.warns(
        StanVIWarning, match="Generated quantities failed.*Scale parameter"
    ) as caught:
        fit = stanvi.fit(
            model("real x;", "x ~ std_normal();", "real y = normal_rng(0, x);"), seed=1
        )
    x, y = fit.stan_variable("x"), fit.stan_variable("y")
    assert len(caught) == 1
    assert error(x, stats.norm()) < 0.06
    np.testing.assert_array_equal(np.isnan(y), x <= 0)
    assert np.isfinite(fit.summary().to_numpy()).all()


def test_print_does_not_flood_the_screen(capfd):
    stanvi.fit(model("real x;", 'print("x is ", x); x ~ std_normal();'), seed=1)
    printed = capfd.readouterr()
    lines = printed.out.splitlines()
    assert (len(lines), lines[0][:5], printed.err) == (21, "x is ", "")
    assert "hidden" in lines[-1]


def test_nor_does_it_when_one_of_several_threads_finishes_first(capfd):
    chatty = model("real x;", 'print("x is ", x); x ~ std_normal();')
    with limited_prints():  # as another fit that is still running
        stanvi.fit(model("real x;", "x ~ std_normal();"), seed=1)
        chatty._loaded.backend.log_density(np.zeros((100, 1)))
    assert len(capfd.readouterr().out.splitlines()) == 21


TWO_MODES = (
    "target += log_mix(%s, normal_lpdf(x | %s, 1), normal_lpdf(x | %s, 1)); s ~ normal(1, 0.1);"
)


def test_relabelled_topics_are_found_among_many_lower_peaks():
    topics = model(
        "array[3] simplex[2] theta; array[2] simplex[3] phi;",
        """matrix[3, 3] counts = [[150, 0, 0], [0, 200, 0], [0, 0, 300]];
        for (d in 1:3) target += counts[d] * log(theta[d, 1] * phi[1] + theta[d, 2] * phi[2]);""",
    )
    for seed in range(1, 7):
        with pytest.warns(StanVIWarning, match="2 separate modes that only relabel"):
            fit = stanvi.fit(topics, seed=seed, draws=100)
        assert (fit.diagnostics.modes, fit.modes["copies"].tolist()) == (2, [2])
        shares = np.sort(fit.stan_variable("phi").mean(axis=0)[:, 2])
        np.testing.assert_allclose(
            shares, [0, 1], atol=0.02
        )  # the third word has a topic to itself


def test_inits_choose_the_mode(tmp_path):
    mixture = model("real x; real<lower=0> s;", TWO_MODES % (0.8, -10, 10))
    (tmp_path / "i.json").write_bytes('{"x": 9}'.encode("utf-16"))
    (tmp_path / "i.R").write_text("x <- 9\ns <- 1")
    with pytest.warns(StanVIWarning, match="unreliable.*2 separate modes.*cover only one"):
        earlier = stanvi.fit(mixture, inits={"x": 9}, seed=1)
    assert earlier.modes["mass"].isna().all()
    earlier.save(tmp_path / "fit.nc")
    files = [tmp_path / name for name in ("i.json", "i.R", "fit.nc")]
    for inits in (*files, earlier, earlier.create_inits(chains=1)):
        assert fit_quietly(mixture, inits=inits).stan_variable("x").min() > 0
    wider = model(
        "real x; real<lower=0> s; real z;", TWO_MODES % (0.8, -10, 10) + "z ~ std_normal();"
    )
    assert fit_quietly(wider, inits=earlier).stan_variable("x").min() > 0


@pytest.mark.parametrize(
    ("inits", "message"),
    [
        ({"Tau": 1}, "no parameter Tau; it has mu, tau, eta"),
        ({"tau": -1}, "can't start the fit.*tau"),
        ({"tau": 0}, "tau is on or beyond its bound"),
        ({"eta": [1, 2]}, r"eta should have shape \(8,\)"),
        ({"mu": "a"}, "mu must hold numbers"),
    ],
)
def test_bad_inits(schools, inits, message):
    with pytest.raises(StanVIError, match=message):
        stanvi.fit(schools, inits=inits)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("copula", "normal", "'gaussian', 't', 'laplace', 'exp_power'"),
        ("transform", ("yj", "log"), "'identity', 'yj', 'igh', 'double_yj'"),
        ("transform", (), "'identity'"),
        ("optimizer", "adam", "'auto', 'adadelta'"),
        ("rank", -1, "'auto', 'full' or a whole number"),
        ("conditional", ["theta"], r"mu, tau, eta.*'theta'"),
        ("conditional", True, "'auto', False or a list"),
        ("variables", ["nu"], "no variable 'nu'"),
        ("draws", 0, "at least 1"),
        ("draws", 10**12, r"would need 160,000.0 GB"),
        ("seed", 1.5, "whole number"),
        ("timeout", 0, "positive"),
        ("threads", 0, "from 1"),
        ("max_steps", "many", "whole number"),
    ],
)
def test_a_wrong_option_lists_the_right_ones(schools, option, value, message):
    with pytest.raises(StanVIError, match=message):
        stanvi.fit(schools, **{option: value})


@pytest.mark.parametrize("optimizer", ["auto", "adadelta"])
@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"max_steps": 25}, {"timeout": 1e-9}], ids=str)
def test_limits_keep_the_best_so_far(optimizer, limit, clock):
    with pytest.warns(StanVIWarning, match=next(iter(limit))):
        fit = stanvi.fit(stanvi.Model(code=FUNNEL), seed=1, optimizer=optimizer, **limit)
    assert not fit.diagnostics.converged
    assert fit.diagnostics.steps == limit.get("max_steps", 0)
    assert np.isfinite(fit.stan_variable("x")).all()
    assert fit.stan_variable("x").shape == (4000, 9)


@pytest.mark.parametrize("call", [3, 300])
def test_ctrl_c_keeps_the_best_so_far(call):
    calls = itertools.count()

    def log_density(x):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return -0.5 * (x - 5) @ (x - 5), 5 - x

    with pytest.warns(StanVIWarning, match="interrupted"):
        fit = stanvi.fit(stanvi.Model.from_function(log_density, 2), seed=1)
    assert not fit.diagnostics.converged
    assert fit.stan_variable("theta").shape == (4000, 2)
    assert call == 3 or abs(fit.stan_variable("theta").mean() - 5) < 0.1


def test_wrong_requests_of_the_approximation(schools_fit):
    approximation = schools_fit.approximation
    for request, message in (
        (lambda: approximation.sample(10**13), "would need 800,000.0 GB"),
        (lambda: approximation.sample(5, seed=-1), "seed must be"),
        (lambda: approximation.log_density(np.zeros((10, 3))), "10 values along their last axis"),
        (lambda: approximation.marginal_log_density(10, [0]), "from 0 to 9"),
    ):
        with pytest.raises(StanVIError, match=message):
            request()


def test_variables_keeps_only_those(regression, regression_fit):
    fit = stanvi.fit(regression, seed=1, variables=["y_rep", "sigma"])
    assert list(fit.stan_variables()) == ["sigma", "y_rep"]
    np.testing.assert_array_equal(fit.stan_variable("y_rep"), regression_fit.stan_variable("y_rep"))
    assert set(fit.create_inits(chains=1)) == {"beta", "sigma"}
