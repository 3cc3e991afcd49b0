import re

import numpy as np
import pytest
from scipy import special, stats

import stanvi
from stanvi.diagnose.modes.valleys import is_divided
from stanvi.diagnose.reweighted import reweighted
from stanvi.optimize.settings import Start
from stanvi.support.weights import psis
from stanvi.target import MeteredTarget
from tests.support import error, fit_quietly, gaussian


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.6, 1.1])
def test_pareto_k_of_weights_with_a_known_tail(k):
    weights = 1 + stats.genpareto(k).rvs(100_000, random_state=0)
    assert psis.smooth(np.log(weights) - 1e4).k == pytest.approx(k, abs=0.12)


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1.0), (0.0, 0.6)])
def test_weights_find_the_one_wrong_margin_among_many(mean, sd):
    values = np.random.default_rng(0).normal(size=(4000, 700))
    log_weights = stats.norm(mean, sd).logpdf(values[:, 555]) - stats.norm.logpdf(values[:, 555])
    found = reweighted(log_weights, lambda: (values, [f"x[{i}]" for i in range(700)]))
    distance = mean + (1 - sd) * np.sqrt(2 / np.pi)
    assert (found.name, found.error) == ("x[555]", pytest.approx(distance / sd, abs=0.06))


def test_equal_weights_and_too_few():
    equal = psis.smooth(np.full(500, -3.0))
    assert (equal.k, equal.effective_size) == (0, pytest.approx(500))
    assert psis.smooth(np.arange(10.0)).k == np.inf
    assert psis.smooth(np.arange(500.0) * 1e4).effective_size == pytest.approx(1)


def test_elbo_is_the_log_evidence_of_a_conjugate_model():
    code = """parameters { real<lower=0, upper=1> p; }
        model { target += beta_lpdf(p | 2, 3) + binomial_lpmf(7 | 20, p); }"""
    found = stanvi.fit(stanvi.Model(code=code), seed=1).diagnostics
    evidence = np.log(special.comb(20, 7)) + special.betaln(9, 16) - special.betaln(2, 3)
    assert found.elbo == pytest.approx(evidence, abs=0.003)
    assert 0 < found.elbo_se < 0.002
    assert (found.verdict, found.modes, found.rejected_share) == ("good", 1, 0)
    assert found.importance_ess > 3900
    assert found.elbo_trace.shape == (found.steps,)


def test_evaluations_are_counted_truly():
    counts = {"density": 0, "gradient": 0}

    def counted(name, value):
        counts[name] += 1
        return value

    model = stanvi.Model.from_function(
        lambda x: counted("density", -x @ x), 2, gradient=lambda x: counted("gradient", -2 * x)
    )
    found = stanvi.fit(model, seed=1).diagnostics
    assert found.gradient_evaluations == counts["gradient"]
    assert found.density_evaluations == counts["density"] - counts["gradient"]


def test_a_large_model_with_right_marginals_is_good_despite_pareto_k():
    model = stanvi.Model(code="parameters { vector[800] x; } model { x ~ logistic(0, 1); }")
    fit = stanvi.fit(model, seed=1, focus="x")  # the log density is truly 0.4 off
    assert max(error(draws, stats.logistic()) for draws in fit.stan_variable("x").T[:100]) < 0.15
    assert fit.diagnostics.pareto_k > 0.7
    assert fit.diagnostics.verdict == "good"


@pytest.mark.parametrize(
    ("correlation", "verdict"), [(0.1, "good"), (0.75, "approximate"), (0.99, "unreliable")]
)
def test_verdict_tracks_the_error_of_a_mean_field_fit(correlation, verdict):
    model = gaussian(np.zeros(2), np.array([[1, correlation], [correlation, 1]]))
    assert fit_quietly(model, rank=0, conditional=False).diagnostics.verdict == verdict


def test_resampling_corrects_a_narrow_fit():
    model = gaussian(np.zeros(2), np.array([[1, 0.5], [0.5, 1]]))
    fit = fit_quietly(model, rank=0, conditional=False, draws=20_000)
    resampled = fit.resample(5000, seed=1)
    assert abs(np.corrcoef(fit.stan_variable("theta").T)[0, 1]) < 0.03
    assert np.corrcoef(resampled.stan_variable("theta").T)[0, 1] == pytest.approx(0.5, abs=0.06)
    assert resampled.info.resampled
    with pytest.raises(stanvi.StanVIError, match="already resampled"):
        resampled.resample()


def test_resampling_warns_rather_than_return_copies():
    model = gaussian(np.zeros(60), np.kron(np.eye(30), [[1, 0.9], [0.9, 1]]))
    fit = fit_quietly(model, rank=0, conditional=False)
    with pytest.warns(stanvi.StanVIWarning, match="not resampled"):
        same = fit.resample(seed=1)
    np.testing.assert_array_equal(same.stan_variable("theta"), fit.stan_variable("theta"))
    assert not same.info.resampled


@pytest.mark.parametrize("connected", [True, False])
def test_a_start_round_a_bend_of_the_same_ridge_is_no_second_mode(connected):
    def ridge(x):
        across, wall = x[1] - x[0] * (10 - x[0]) / 4, 0 if connected else 0.02
        height = -(across**2) / 2 - wall * (x[0] * (10 - x[0])) ** 2
        return height, np.array([across / 4 - 2 * wall * x[0] * (10 - x[0]), 0]) * (
            10 - 2 * x[0]
        ) - [0, across]

    target = MeteredTarget(stanvi.Model.from_function(ridge, 2)._loaded.backend)
    start = Start(np.array([10.0, 0]), np.ones(2), 0.0)
    assert is_divided(target, np.zeros(2), np.ones(2), [], start) != connected


BATCHES = """
data { array[6] vector[5] y; }
parameters { real theta; real<lower=0> between, within; vector[6] mu; }
model {
  theta ~ normal(0, 1e5);
  between ~ gamma(0.001, 0.001);
  within ~ gamma(0.001, 0.001);
  mu ~ normal(theta, inv_sqrt(between));
  for (n in 1 : 6) y[n] ~ normal(mu[n], inv_sqrt(within));
}
"""


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_neck_of_a_funnel_is_no_second_mode(seed):
    rng = np.random.default_rng(0)
    y = 1500 + rng.normal(0, 50, (6, 1)) + rng.normal(0, 50, (6, 5))
    assert fit_quietly(stanvi.Model(code=BATCHES, data={"y": y}), seed=seed).diagnostics.modes == 1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_real_second_mode_is_reported_beside_a_funnel(seed):
    code = """parameters { real root; real<lower=0> tau; vector[6] z; }
        model {
          tau ~ normal(0, 1);
          z ~ std_normal();
          [3, 5, 4, 6, 2, 4]' ~ normal(square(root) + tau * z, 0.5);
        }"""
    with pytest.warns(stanvi.StanVIWarning, match="2 separate modes"):
        fit = stanvi.fit(stanvi.Model(code=code), seed=seed)
    assert "tau" in fit.info.drivers


@pytest.mark.parametrize(
    ("declared", "scalar"),
    [
        ("cholesky_factor_corr[2] v", "atanh(v[2, 1])"),
        ("corr_matrix[2] v", "atanh(v[2, 1])"),
        ("simplex[2] v", "logit(v[1])"),
    ],
)
def test_the_verdict_names_what_the_summary_knows(declared, scalar):
    code = f"""parameters {{ {declared}; vector[9] x; }}
        model {{ {scalar} ~ normal(0, 1); x ~ normal(0, exp({scalar})); }}"""
    fit = fit_quietly(stanvi.Model(code=code), conditional=False)
    blamed = re.search(r": (\S+) (most|may be off)", fit.diagnostics.message)[1]
    assert blamed == "v"
    assert len(fit.summary(blamed)) > 1
