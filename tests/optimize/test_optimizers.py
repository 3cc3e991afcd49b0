from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stanvi
from benchmarks.paper.margins_2020 import fit_2020
from stanvi.family.generators import GENERATORS
from stanvi.family.member import Member
from stanvi.family.transforms import TRANSFORMS
from stanvi.optimize.settings import Settings
from stanvi.results.draws import record_of
from stanvi.target import MeteredTarget
from tests.support import (
    FUNNEL,
    REGRESSION,
    ROOT,
    error,
    exact_regression,
    fit_quietly,
    gaussian,
    python,
    regression_data,
)

SHAPE = 5.0875


def skew_normal(mean):
    unit = stats.skewnorm(SHAPE)
    scale = 1 / unit.std()
    location = mean - scale * unit.mean()

    def log_density(x):
        z = (x[0] - location) / scale
        log_tail = special.log_ndtr(SHAPE * z)
        mills = np.sqrt(2 / np.pi) / special.erfcx(-SHAPE * z / np.sqrt(2))
        value = np.log(2 / scale) - (z * z + np.log(2 * np.pi)) / 2 + log_tail
        return value, [(SHAPE * mills - z) / scale]

    return stanvi.Model.from_function(log_density, 1)


@cache
def skew_normal_on_a_grid(mean):
    grid, spacing = np.linspace(mean - 8, mean + 25, 3301, retstep=True)
    return grid[:, None], spacing, skew_normal(mean)._loaded.backend.log_density(grid[:, None])


def divergence(approximation, mean):
    grid, spacing, log_p = skew_normal_on_a_grid(mean)
    log_q = approximation.log_density(grid)
    return np.sum(np.exp(log_q) * (log_q - log_p)) * spacing


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("mean", [0, 15, 60])
def test_skew_normal_is_fitted_equally_well_anywhere(mean, seed):
    model = skew_normal(mean)
    fit = stanvi.fit(model, seed=seed, copula="gaussian", transform="yj")
    assert 0.0093 < divergence(fit.approximation, mean) <= 0.015


@pytest.mark.parametrize("transform", ["identity", "yj", "igh"])
@pytest.mark.parametrize("copula", GENERATORS)
def test_every_pair_of_copula_and_transform_comes_near_its_best_skew_normal(copula, transform):
    """The least divergences are by quadrature. A Laplace margin has a peak that this lacks."""
    least = {"identity": (0.100, 0.275), "yj": (0.009, 0.144), "igh": (0.005, 0.130)}[transform]
    model = skew_normal(15)
    for seed in range(1, 6):
        fit = fit_quietly(model, seed=seed, copula=copula, transform=transform, draws=1)
        assert divergence(fit.approximation, 15) < least[copula == "laplace"] + 0.02


def test_the_2020_family_is_worse_away_from_zero():
    found = {}
    for mean in (0, 15):
        model, rng = skew_normal(mean), np.random.default_rng(1)
        settings = Settings(rank=0, max_steps=2500, inits=np.array([float(mean)]))
        fitted = fit_2020(MeteredTarget(model._loaded.backend), settings, rng)
        found[mean] = divergence(fitted, mean)
    assert found[0] < 0.04 < 0.07 < found[15] < 0.25


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 100), (1, 1e4)])
def test_regression_matches_the_exact_posterior_in_any_units(scale, offset, transform):
    data = regression_data(scale, offset)
    fit = stanvi.fit(
        stanvi.Model(code=REGRESSION, data=data),
        seed=1,
        transform=transform,
        variables=["beta", "sigma"],
    )
    betas, variance = exact_regression(data)
    for draws, exact in zip(fit.stan_variable("beta").T, betas, strict=True):
        assert error(draws, exact) < 0.07
    assert error(fit.stan_variable("sigma") ** 2, variance) < (
        0.15 if transform == "identity" else 0.07
    )


@pytest.mark.parametrize("size", [40, 70])
def test_regression_with_many_collinear_predictors(size):
    rng = np.random.default_rng(0)
    x = 0.1 * rng.normal(size=(150, size)) + rng.normal(size=(150, 1))
    data = {"N": 150, "K": size, "X": x, "y": x @ rng.normal(size=size) + rng.normal(size=150)}
    fit = stanvi.fit(stanvi.Model(code=REGRESSION, data=data), seed=1)
    pairs = zip(fit.stan_variable("beta").T, exact_regression(data)[0], strict=True)
    assert max(error(*pair) for pair in pairs) < 0.08
    assert fit.info.drivers[0] == "sigma"


@pytest.mark.parametrize("transform", [*TRANSFORMS, ("yj", "igh")], ids=str)
@pytest.mark.parametrize("copula", GENERATORS)
def test_every_family_finds_a_correlated_gaussian(copula, transform):
    mean, scales = np.array([100.0, -3.0, 0.0]), np.array([10.0, 0.01, 1.0])
    covariance = np.array([[1, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 1]]) * np.outer(scales, scales)
    fit = fit_quietly(
        gaussian(mean, covariance), copula=copula, transform=transform, conditional=False
    )
    draws = fit.stan_variable("theta")
    assert fit.diagnostics.converged
    assert -(0.4 if copula == "laplace" else 0.02) < fit.diagnostics.elbo < 0.01
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / scales, 0, atol=0.1)
    tau = stats.kendalltau(draws[:, 0], draws[:, 1]).statistic
    assert np.sin(np.pi / 2 * tau) == pytest.approx(0.9, abs=0.03)


def test_t_copula_learns_its_degrees_of_freedom():
    model = stanvi.Model(
        code="""parameters { vector[6] x; }
        model { target += multi_student_t_lpdf(x | 4, zeros_vector(6), identity_matrix(6)); }"""
    )
    fit = stanvi.fit(model, seed=1, copula="t", conditional=False)
    assert fit._record.member.copula.generator.nu == pytest.approx(4, rel=0.15)
    assert fit.diagnostics.elbo > -0.01


def test_mean_field_finds_the_conditional_spread_and_says_that_it_is_wrong():
    model = gaussian(np.zeros(2), np.array([[1, 0.99], [0.99, 1]]))
    with pytest.warns(stanvi.StanVIWarning, match="rank"):
        fit = stanvi.fit(model, seed=1, rank=0, transform="identity", conditional=False)
    np.testing.assert_allclose(
        fit.stan_variable("theta").std(axis=0), np.sqrt(1 - 0.99**2), rtol=0.1
    )
    assert fit.diagnostics.verdict == "unreliable"
    assert fit.approximation.num_parameters == 4


@pytest.mark.parametrize("rank", [3, "auto", "full"])
def test_factor_structure_is_recovered(rank):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(80, 3))
    model = gaussian(rng.normal(size=80), loadings @ loadings.T + np.eye(80))
    fit = stanvi.fit(model, seed=1, rank=rank)
    assert fit.diagnostics.elbo > -0.1
    assert rank in ("auto", fit.info.rank)


def test_many_local_correlations_get_full_rank():
    covariance = np.kron(np.eye(50), [[1, 0.9], [0.9, 1]])
    fit = stanvi.fit(gaussian(np.zeros(100), covariance), seed=1)
    assert fit.info.rank == "full"
    assert fit.diagnostics.elbo > -0.1


@pytest.mark.parametrize("constant", [0, 1e7, -1e7])
def test_stopping_ignores_the_level_of_the_elbo(constant):
    code = f"""parameters {{ real<lower=0> x; }}
        model {{ target += gamma_lpdf(x | 3, 2) + {constant}; }}"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1)
    assert fit.diagnostics.elbo - constant == pytest.approx(0, abs=0.01)
    assert error(fit.stan_variable("x"), stats.gamma(3, scale=0.5)) < 0.06


def test_recovers_from_a_stretch_of_corrupt_gradients():
    calls = [0]

    def log_density(x):
        calls[0] += 1
        return -0.5 * x @ x, -x + (1e3 if 450 < calls[0] < 650 else 0)

    fit = stanvi.fit(stanvi.Model.from_function(log_density, 3), seed=1)
    assert max(error(draws, stats.norm()) for draws in fit.stan_variable("theta").T) < 0.06


@pytest.mark.parametrize("rank", [0, 1, "full"])
def test_adadelta_reaches_the_same_optimum(rank):
    covariance = np.array([[1, 0.6], [0.6, 1]])
    model = gaussian(np.array([1.0, -2.0]), covariance)
    fit = fit_quietly(model, optimizer="adadelta", rank=rank, max_steps=4000)
    best = 0.5 * np.log(1 - 0.6**2) if rank == 0 else 0
    assert fit.diagnostics.elbo == pytest.approx(best, abs=0.03)
    assert fit.diagnostics.converged
    assert (fit.diagnostics.steps, fit.info.drivers) == (4000, ())


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_funnel_gets_its_full_width(seed):
    fit = stanvi.fit(stanvi.Model(code=FUNNEL), seed=seed)
    assert fit.stan_variable("v").std() == pytest.approx(3, rel=0.05)
    assert fit.info.drivers[0] == "v"
    assert "Drivers: v" in repr(fit.summary())


def test_conditional_false_is_the_papers_family_and_names_pick_the_drivers():
    model = stanvi.Model(code=FUNNEL)
    plain = fit_quietly(model, conditional=False)
    assert plain.approximation.num_parameters == 3 * 10 + 45
    assert plain.stan_variable("v").std() < 1
    assert plain.diagnostics.verdict == "unreliable"
    assert fit_quietly(model, conditional=["v", "x[2]"], max_steps=600).info.drivers == (
        "v",
        "x[2]",
    )


def test_no_layer_where_it_gains_nothing():
    assert stanvi.fit(gaussian(np.zeros(5), np.eye(5) + 0.5), seed=1).info.drivers == ()


@pytest.fixture(scope="module")
def polypharmacy(paper_data):
    data = stanvi.examples.read_polypharmacy(paper_data / "polypharm.csv")
    return stanvi.Model(ROOT / "stan_models/mixed_logistic.stan", data)


def test_example_1_reaches_the_authors_bound_in_their_family(polypharmacy):
    fit = fit_quietly(polypharmacy, copula="t", transform="yj", rank=5, conditional=False)
    assert fit.diagnostics.elbo >= -1396.8


def test_example_1_matches_the_authors_mcmc(polypharmacy, paper_data):
    fit = fit_quietly(polypharmacy)
    mcmc, ours = (
        pd.read_csv(paper_data / "polypharm_mcmc_summary.csv"),
        fit.summary(["beta", "zeta"]),
    )
    assert fit.diagnostics.elbo >= -1395
    assert (np.abs(ours["mean"].to_numpy() - mcmc["mean"]) / mcmc["sd"]).max() < 0.2
    assert ours.loc["zeta", "sd"] == pytest.approx(mcmc["sd"].iloc[-1], rel=0.15)


def test_a_seed_fixes_the_draws_in_another_process_too(schools, schools_fit, tmp_path):
    script = (
        "import sys, numpy, stanvi\n"
        "fit = stanvi.fit(*sys.argv[1:3], seed=1)\n"
        "numpy.save(sys.argv[3], fit.stan_variable('theta'))"
    )
    files = [ROOT / "stan_models" / f"eight_schools.{end}" for end in ("stan", "json")]
    assert python("-c", script, *files, tmp_path / "theta.npy").returncode == 0
    theta = schools_fit.stan_variable("theta")
    np.testing.assert_array_equal(np.load(tmp_path / "theta.npy"), theta)
    unseeded = fit_quietly(schools, seed=None)
    assert not np.array_equal(unseeded.stan_variable("theta"), theta)
    again = fit_quietly(schools, seed=unseeded.info.seed)
    np.testing.assert_array_equal(again.stan_variable("theta"), unseeded.stan_variable("theta"))


@pytest.mark.parametrize(("decades", "offset"), [(12, 1e7), (25, 0), (0, 1e11)])
def test_a_large_model_is_fitted_in_any_units(decades, offset):
    scale = 10 ** np.random.default_rng(0).uniform(-decades, decades, 70)
    mean = offset * scale

    def log_density(x):
        z = (x - mean) / scale
        return -z @ z / 2, -z / scale

    record = record_of(stanvi.fit(gaussian(np.zeros(70), np.eye(70)), seed=1))
    copula = record.member.copula
    margins = replace(copula.margins, location=mean + scale, scale=2 * scale)
    earlier = stanvi.Fit(replace(record, member=Member(replace(copula, margins=margins))))
    fit = stanvi.fit(stanvi.Model.from_function(log_density, 70), inits=earlier, seed=1)
    standard = (fit.stan_variable("theta") - mean) / scale
    exact = stats.norm()
    assert max(error(z, exact) for z in standard.T) < 0.07
