"""The verdict covers what people report, and `focus` narrows it. The truths are exact."""

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from tests.support import error, fit_quietly, gaussian

RIDGE = """
data { int N, K; matrix[N, K] X; vector[N] y; }
parameters { vector[K] b; }
model { b ~ normal(0, 1); y ~ normal(X * b, 1); }
generated quantities { vector[N] f = X * b; real mse = mean(square(y - f)); }
"""

# The sum has variance 1/2. Independent margins, each nearly right, give it twice that.
SUM_MODEL = "model { x ~ std_normal(); sum(x) / 10 ~ std_normal(); }"
TOTAL = "{ real total = sum(x) / 10; }"

# Only the total is identified, and it has the posterior N(2, 0.1).
UNIDENTIFIED = """
parameters { real a, b; }
transformed parameters { real total = a + b; }
model { total ~ normal(2, 0.1); a - b ~ cauchy(0, 1); }
generated quantities { real again = normal_rng(total, 1); int is_high = total > 2; }
"""


@pytest.mark.long
def test_fitted_values_and_residuals_of_a_wide_regression_are_right():
    rows, columns, rng = 60, 1500, np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)) / columns**0.5
    y = X @ rng.normal(size=columns) + rng.normal(size=rows)
    smoother = X @ X.T @ np.linalg.inv(X @ X.T + np.eye(rows))
    result = stanvi.sample(stanvi.Model(code=RIDGE, data=dict(N=rows, K=columns, X=X, y=y)), seed=1)
    exact = stats.norm((smoother @ y)[0], smoother[0, 0] ** 0.5)
    assert error(result.stan_variable("f")[:, 0], exact) < 0.1
    expected_mse = np.mean((y - smoother @ y) ** 2 + smoother.diagonal())
    assert result.stan_variable("mse").mean() == pytest.approx(expected_mse, abs=0.02)
    assert result.fit.diagnostics.verdict != "good"


@pytest.mark.parametrize(
    "blocks",
    [f"transformed parameters {TOTAL} {SUM_MODEL}", f"{SUM_MODEL} generated quantities {TOTAL}"],
)
def test_a_sum_that_is_too_wide_is_named_though_every_parameter_is_right(blocks):
    model = stanvi.Model(code=f"parameters {{ vector[100] x; }} {blocks}")
    exact = stats.norm(0, 0.5**0.5)
    fit = fit_quietly(model, rank=0, conditional=False)
    assert error(fit.stan_variable("x")[:, 0], stats.norm(0, 0.995**0.5)) < 0.06
    assert error(fit.stan_variable("total"), exact) > 0.25
    assert (fit.diagnostics.verdict != "good", "total" in fit.diagnostics.message) == (True, True)
    assert error(fit.refine(seed=1).stan_variable("total"), exact) < 0.1
    narrowed = fit.refine(seed=1, focus="x")
    assert (narrowed.method, narrowed.diagnostics.verdict) == ("variational", "good")
    np.testing.assert_array_equal(narrowed.stan_variable("x"), fit.stan_variable("x"))


def test_the_log_density_is_judged():
    model = stanvi.Model(code="parameters { vector[100] x; } model { x ~ logistic(0, 1); }")
    with pytest.warns(StanVIWarning, match="lp__"):
        fit = stanvi.fit(model, seed=1)
    mean, sd = -2 * 100, ((4 - np.pi**2 / 3) * 100) ** 0.5  # from the logistic's entropy
    assert fit.to_arviz().sample_stats["log_p"].mean() > mean + 0.15 * sd
    log_densities = fit.refine(seed=1).sample_stats["lp"]
    assert log_densities.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert log_densities.std() == pytest.approx(sd, rel=0.1)


def test_the_result_says_what_was_judged(regression, regression_fit, regression_chains):
    for result in (regression_fit, regression_chains):  # y_rep is random
        assert result.diagnostics.judged == ("beta", "sigma", "log_lik", "lp__")
        assert (result.diagnostics.focus, "Judged: beta, sigma, log_lik" in str(result)) == (
            (),
            True,
        )
    fewer = stanvi.fit(regression, seed=1, variables="sigma")
    assert fewer.diagnostics.judged == ("beta", "sigma", "lp__")


def test_constants_missing_values_and_rounding_error_raise_no_alarm():
    code = """parameters { simplex[4] p; } model { p ~ dirichlet(rep_vector(30, 4)); }
        generated quantities {
          real one = 1, nothing = sum(p) - 1, missing = not_a_number(), huge = positive_infinity();
          real sometimes = p[1] > 0.25 ? not_a_number() : p[1];
          int is_large = p[1] > 0.3;
        }"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1)
    assert (fit.diagnostics.verdict, "nothing" in fit.diagnostics.judged) == ("good", True)
    assert fit.refine(seed=1, exact=True).method == "refined"


def test_focus_spares_the_wait_for_parameters_that_mean_nothing(tmp_path):
    model = stanvi.Model(code=UNIDENTIFIED)
    assert fit_quietly(model).diagnostics.verdict != "good"
    result = stanvi.sample(model, seed=1, focus=["total", "again"])
    assert (result.method, result.diagnostics.focus) == ("variational", ("total", "again"))
    assert result.diagnostics.message.endswith("Only total, again were judged.")
    assert error(result.stan_variable("total"), stats.norm(2, 0.1)) < 0.06
    result.save(tmp_path / "result.nc")
    chains = stanvi.sample(stanvi.load(tmp_path / "result.nc"), seed=1, exact=True)
    assert (chains.method, chains.diagnostics.judged) == ("refined", ("total", "again"))
    assert error(chains.stan_variable("total"), stats.norm(2, 0.1)) < 0.1


def test_focus_does_not_hide_the_error_of_what_it_names():
    code = """parameters { real v; vector[4] x; }
        model { v ~ std_normal(); x ~ normal(0, exp(v / 2)); }
        generated quantities { real doubled = 2 * v; int is_low = v < -0.5; }"""
    model = stanvi.Model(code=code)
    for name in ("v", "doubled", "is_low"):  # the last has no gradient
        assert fit_quietly(model, conditional=False, focus=name).diagnostics.verdict != "good"


def test_focus_takes_an_element():
    model = gaussian(np.zeros(3), np.array([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]]))
    fits = (fit_quietly(model, rank=0, conditional=False, focus=f"theta[{k}]") for k in (1, 2))
    assert [fit.diagnostics.verdict == "good" for fit in fits] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"focus": "nothing"}, "in focus, there is no variable 'nothing'"),
        ({"focus": "X"}, "in focus, there is no variable 'X'"),
        ({"focus": "beta[3]"}, r"there is no element beta\[3\]"),
        ({"focus": []}, "focus must be"),
        ({"focus": 3}, "focus must be"),
        ({"focus": "log_lik", "variables": "beta"}, "log_lik, which variables leaves out"),
    ],
)
def test_a_bad_focus_is_refused(regression, options, message):
    with pytest.raises(StanVIError, match=message):
        stanvi.sample(regression, **options)
