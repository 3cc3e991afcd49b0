"""Cross-validation where the support of an observation depends on a parameter."""

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIWarning
from tests.checking.grids import Grid, program

pytestmark = pytest.mark.filterwarnings("ignore:The model rejects")

Y = np.append(np.linspace(0.05, 0.95, 11), 2)
T = np.linspace(0.001, 30, 30_000)
UNIFORM = Grid(stats.lognorm.logpdf(T, 1), stats.uniform.logpdf(Y, 0, T[:, None]))
PRIOR, TERM = "t ~ lognormal(0, 1);", "uniform_lpdf(y[n] | 0, t)"
TIMES, HALVES = np.array([1, 1.3, 1.35, 1.4, 1.5, 1.6, 1.8, 2, 2.2, 2.5, 3, 4]), np.arange(12) % 2


def sampled(code, y=Y, **data):
    model = stanvi.Model(code=code, data={"N": len(y), "y": y} | data)
    return stanvi.sample(model, seed=1, draws=1000)


def test_a_held_out_observation_takes_its_wall_with_it():
    result = sampled(program("real<lower=0> t;", PRIOR + "y ~ uniform(0, t);", TERM))
    UNIFORM.check(result)
    UNIFORM.check(result, np.arange(12) % 4)


@pytest.mark.parametrize(
    "code",
    [
        program("real<lower=max(y)> t;", PRIOR + "y ~ uniform(0, t);", TERM),
        program(
            "real<lower=0> t;",
            PRIOR + 'for (n in 1 : N) { if (y[n] > t) reject("too large"); target += -log(t); }',
            "-log(t) + 0 * y[n]",
        ),
        f"""data {{ int N; vector[N] y; }} parameters {{ real<lower=0> t; }}
        transformed parameters {{ vector[N] log_lik; for (n in 1 : N) log_lik[n] = {TERM}; }}
        model {{ {PRIOR} target += log_lik; }}""",
    ],
    ids=["a bound", "a reject", "transformed parameters"],
)
def test_the_wall_may_be_written_in_other_ways(code):
    UNIFORM.check(sampled(code))


def test_an_observation_that_throws_beyond_its_wall_spares_the_rest_of_its_fold():
    model = "t ~ exponential(1); target += lognormal_lpdf(y - t | 0, 0.8);"
    result = sampled(program("real<lower=0> t;", model, "lognormal_lpdf(y[n] - t | 0, 0.8)"), TIMES)
    shifts = np.linspace(0.0005, 2, 4000)
    Grid(-shifts, stats.lognorm.logpdf(TIMES - shifts[:, None], 0.8)).check(result, HALVES)


def test_each_cell_of_a_matrix_has_its_own_wall():
    code = """data { matrix[6, 2] y; } parameters { real<lower=0> t; }
    model { t ~ std_normal(); to_vector(y) - t ~ exponential(1); }
    generated quantities {
      matrix[6, 2] log_lik;
      for (j in 1 : 2) for (n in 1 : 6) log_lik[n, j] = exponential_lpdf(y[n, j] - t | 1);
    }"""
    result = stanvi.sample(stanvi.Model(code=code, data={"y": TIMES.reshape(6, 2)}), seed=1)
    shifts = np.linspace(0.0005, 2, 4000)
    exact = Grid(-(shifts**2) / 2, stats.expon.logpdf(TIMES - shifts[:, None])).scores(
        np.arange(12)
    )
    np.testing.assert_allclose(result.loo(seed=1).pointwise.ravel(), exact, atol=0.2)


def test_a_truncation_is_a_wall_though_the_log_likelihood_does_not_check_it():
    model = "t ~ normal(0, 0.3); for (n in 1 : N) y[n] ~ normal(1, 1.5) T[t, ];"
    term = "normal_lpdf(y[n] | 1, 1.5) - normal_lccdf(t | 1, 1.5)"
    ends = np.linspace(-2, 3, 10_000)[:, None]
    terms = stats.truncnorm.logpdf(TIMES, (ends - 1) / 1.5, np.inf, 1, 1.5)
    result = sampled(program("real t;", model, term), TIMES)
    Grid(stats.norm.logpdf(ends[:, 0], 0, 0.3), terms).check(result, HALVES)


@pytest.mark.parametrize(
    ("bound", "term", "words"),
    [
        ("top", TERM, "approximate. A bound of t is one of the observations"),
        ("0", "-log(t)", "unreliable. The likelihood rejects points .* log_lik is finite"),
    ],
)
def test_a_wall_that_cannot_be_taken_away_is_named(bound, term, words):
    code = program(f"real<lower={bound}> t;", PRIOR + "y ~ uniform(0, t);", term, "real top;")
    result = sampled(code, top=2)
    with pytest.warns(StanVIWarning, match=words):
        result.loo(seed=1)
