"""Fits with the curvature layer, against posteriors that are known by quadrature."""

import numpy as np
import pytest
from scipy import linalg, stats

import stanvi
from stanvi.family.maps.warp import Warp
from stanvi.optimize.structure.drivers import find_drivers
from stanvi.support.weights.margins import margin_errors
from stanvi.target import MeteredTarget
from tests.family.random_maps import random_curvature
from tests.family.test_family import target
from tests.support import LEVELS, central_differences, fit_quietly

NOISE = 0.7
# y ~ normal(b + Z·effects, NOISE), where the effects' covariance depends on `scales` or on `rho`.
LINEAR = """
data {{ int N; int J; matrix[N, J] Z; vector[N] y; array[J] real at; }}
parameters {{ real b; vector<lower=0>[{count}] scales; {declared} vector[J] x; }}
model {{
  b ~ normal(0, 2);
  scales ~ normal(0, 1);
  {prior};
  y ~ normal(b + Z * ({effects}), 0.7);
}}
"""


def indicators(labels):
    return np.eye(labels.max() + 1)[labels]


def two_scales(first, second):
    return lambda s: np.diag(np.repeat(s**2, [first, second]))


def slopes_root(scales, rho):
    return np.diag(scales) @ np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])


def random_walk(size):
    return np.minimum.outer(np.arange(1.0, size + 1), np.arange(1.0, size + 1))


ROW, TIME = np.arange(48), np.linspace(-1, 1, 48)
CROSSED = np.hstack([indicators(ROW % 6), indicators(ROW // 6)])
NESTED = np.hstack([indicators(ROW // 8), indicators(ROW // 2)])
SLOPES = np.repeat(indicators(ROW % 8), 2, axis=1) * np.tile(np.c_[TIME**0, TIME + 0.5], 8)
HINGES = np.abs(TIME[:, None] - np.linspace(-0.8, 0.8, 9))
STANDARD, HALVES = "x ~ std_normal()", "append_row(scales[1] * x[1 : 6], scales[2] * x[7 : J])"
# The design, the number of scales, the prior, the effects, and their covariance.
MODELS = {
    "crossed": (CROSSED, 2, STANDARD, HALVES, two_scales(6, 8)),
    "nested": (NESTED, 2, STANDARD, HALVES, two_scales(6, 24)),
    "centred": (
        CROSSED, 2, "x[1 : 6] ~ normal(0, scales[1]); x[7 : J] ~ normal(0, scales[2])", "x",
        two_scales(6, 8),
    ),
    "spline": (HINGES, 1, STANDARD, "scales[1] * x", lambda s: s**2 * np.eye(9)),
    "state space": (
        np.eye(48) / 3, 1, "x ~ normal(append_row(0, x[1 : J - 1]), scales[1])", "x",
        lambda s: s**2 * random_walk(48),
    ),
    "summed shocks": (
        np.eye(48) / 3, 1, STANDARD, "cumulative_sum(scales[1] * x)",
        lambda s: s**2 * random_walk(48),
    ),
}  # fmt: skip


def simulate(design, covariance):
    rng = np.random.default_rng(1)
    effects = rng.multivariate_normal(np.zeros(len(covariance)), covariance)
    y = 1 + design @ effects + NOISE * rng.normal(size=len(design))
    size = design.shape[1]
    return {"N": len(y), "J": size, "Z": design, "y": y, "at": np.linspace(0, 1, size)}


def exact_marginals(data, covariance, axes, log_prior):
    """The quantiles and sd of each hyperparameter, on a grid with all else integrated out."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    design, y = data["Z"], data["y"]
    heights = np.empty(grid.shape[:-1])
    for place in np.ndindex(heights.shape):
        whole = 4 + design @ covariance(grid[place]) @ design.T + NOISE**2 * np.eye(len(y))
        root = np.linalg.cholesky(whole)
        misfit = np.sum(linalg.blas.dtrsv(root, y, lower=True) ** 2 + 2 * np.log(root.diagonal()))
        heights[place] = log_prior(grid[place]) - misfit / 2
    mass = np.exp(heights - heights.max())
    for place, axis in enumerate(axes):
        own = np.moveaxis(mass, place, 0).reshape(len(axis), -1).sum(axis=1)
        edges = np.append(axis, 2 * axis[-1] - axis[-2]) - (axis[1] - axis[0]) / 2
        yield np.interp(LEVELS, np.append(0, own.cumsum()) / own.sum(), edges)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def worst_error(draws, marginals):
    pairs = zip(draws.T, marginals, strict=True)
    return max(np.abs(np.quantile(own, LEVELS) - q).mean() / q.std() for own, q in pairs)


def half_normal(point):
    return -point @ point / 2


@pytest.mark.parametrize("name", MODELS)
def test_scales_of_a_linear_model_are_right(name):
    design, count, prior, effects, covariance = MODELS[name]
    data = simulate(design, covariance(np.array([0.8, 0.4])[:count]))
    code = LINEAR.format(count=count, declared="", prior=prior, effects=effects)
    fit = stanvi.fit(stanvi.Model(code=code, data=data), seed=1)
    exact = exact_marginals(data, covariance, [midpoints(0, 3.5, 70)] * count, half_normal)
    assert worst_error(fit.stan_variable("scales"), exact) < 0.07
    assert sorted(fit.info.drivers) == [f"scales[{k + 1}]" for k in range(count)]
    assert fit.diagnostics.importance_ess > 3000


def test_correlated_slopes_are_right():
    def covariance(point):
        root = slopes_root(point[:2], point[2])
        return np.kron(np.eye(8), root @ root.T)

    data = simulate(SLOPES, covariance(np.array([1.2, 0.9, 0.5])))
    code = LINEAR.format(
        count=2,
        declared="cholesky_factor_corr[2] L;",
        prior="x ~ std_normal(); L ~ lkj_corr_cholesky(1)",
        effects="to_vector(diag_pre_multiply(scales, L) * to_matrix(x, 2, 8))",
    )
    fit = stanvi.fit(stanvi.Model(code=code, data=data), seed=1)
    axes = [midpoints(0, 3.2, 26), midpoints(0, 3.2, 26), midpoints(-1, 1, 20)]
    exact = exact_marginals(data, covariance, axes, lambda point: half_normal(point[:2]))
    draws = np.column_stack([fit.stan_variable("scales"), fit.stan_variable("L")[:, 1, 0]])
    assert worst_error(draws, exact) < 0.08
    assert "Drivers: scales[1], L, scales[2]\n" in repr(fit.summary("b"))


def test_a_gaussian_process_is_right():
    at = np.linspace(0, 1, 12)

    def covariance(point):
        shape = np.exp(-(np.subtract.outer(at, at) ** 2) / (2 * point[1] ** 2))
        return point[0] ** 2 * (shape + 1e-6 * np.eye(12))

    data = simulate(indicators(ROW % 12), covariance(np.array([1.5, 0.2])))
    code = LINEAR.format(
        count=1,
        declared="real<lower=0> rho;",
        prior="x ~ std_normal(); rho ~ lognormal(-1.5, 0.3)",
        effects="scales[1] * cholesky_decompose(add_diag(gp_exp_quad_cov(at, 1, rho), 1e-6)) * x",
    )
    fit = stanvi.fit(stanvi.Model(code=code, data=data), seed=1)
    prior = stats.lognorm(0.3, scale=np.exp(-1.5))
    axes = [midpoints(0, 4, 50), midpoints(0.04, 0.7, 50)]
    exact = exact_marginals(data, covariance, axes, lambda p: prior.logpdf(p[1]) - p[0] ** 2 / 2)
    draws = np.column_stack([fit.stan_variable("scales"), fit.stan_variable("rho")])
    assert worst_error(draws, exact) < 0.07


def shrinkage(size=16):
    """Given the data, each coefficient's scale is independent of the others'."""
    data = simulate(np.eye(size), np.diag(np.resize([4.0, 0.01], size)))
    code = """data { int N; vector[N] y; }
        parameters { vector<lower=0>[N] scales; vector[N] x; }
        model { scales ~ normal(0, 1); x ~ std_normal(); y ~ normal(scales .* x, 0.7); }"""
    return stanvi.Model(code=code, data=data), data["y"]


@pytest.mark.parametrize("conditional", ["auto", ["scales"]])
def test_a_scale_for_each_coefficient(conditional):
    model, y = shrinkage()
    fit, scale = fit_quietly(model, conditional=conditional), midpoints(0, 6, 3000)
    mass = stats.norm.pdf(scale) * stats.norm.pdf(y[:, None], 0, np.hypot(scale, NOISE))
    exact = [np.interp(LEVELS, own.cumsum() / own.sum(), scale) for own in mass]
    assert worst_error(fit.stan_variable("scales"), exact) < 0.1
    assert len(fit.info.drivers) == 16


def test_many_named_drivers_that_are_no_scales_are_refused():
    with pytest.raises(stanvi.StanVIError, match="at most 12"):
        stanvi.fit(shrinkage()[0], seed=1, conditional=["x"])


@pytest.mark.parametrize("options", [{"conditional": False}, {"rank": 2}], ids=str)
def test_a_chosen_family_gets_no_curvature_layer(schools, options):
    assert fit_quietly(schools, **options)._record.member.gaussian_layer is None


def test_thousands_of_groups_take_few_gradients():
    size, rng = 4000, np.random.default_rng(0)
    y = 1 + np.hypot(0.5, 1) * rng.normal(size=size)
    code = """data { int J; vector[J] y; }
        parameters { real mu; real<lower=0> tau; vector[J] z; }
        model { z ~ std_normal(); y ~ normal(mu + tau * z, 1); }"""
    model = stanvi.Model(code=code, data={"J": size, "y": y})
    fit = stanvi.fit(model, seed=1, draws=1000, variables="tau")
    tau = midpoints(0.2, 0.8, 2000)
    heights = -(size - 1) / 2 * np.log(1 + tau**2) - size * y.var() / (2 + 2 * tau**2)
    mass = np.exp(heights - heights.max())
    exact = np.interp(LEVELS, mass.cumsum() / mass.sum(), tau)
    assert worst_error(fit.stan_variable("tau")[:, None], [exact]) < 0.1
    assert fit.diagnostics.gradient_evaluations < 2 * size


def test_a_persistent_state_is_followed_far_from_the_start():
    size, rng, phi = 600, np.random.default_rng(2), midpoints(0.85, 1, 300)
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    y = rng.multivariate_normal(np.zeros(size), 0.09 * 0.96**lags / (1 - 0.96**2) + np.eye(size))
    code = """data { int T; vector[T] y; }
        parameters { real<lower=-1, upper=1> phi; real<lower=0> tau; vector[T] x; }
        model {
          tau ~ lognormal(log(0.3), 0.002);
          x ~ normal(phi * append_row(0, x[1 : T - 1]), tau);
          y ~ normal(x, 1);
        }"""
    fit = fit_quietly(stanvi.Model(code=code, data={"T": size, "y": y}))
    heights, mean, variance = np.zeros((3, len(phi)))
    for value in y:  # Kalman's filter, with tau at the value that its prior all but fixes
        mean, variance = phi * mean, phi**2 * variance + 0.09
        heights += stats.norm.logpdf(value, mean, np.sqrt(variance + 1))
        mean, variance = (
            mean + (value - mean) * variance / (variance + 1),
            variance / (variance + 1),
        )
    mass = np.exp(heights - heights.max())
    exact = np.interp(LEVELS, (mass.cumsum() - mass / 2) / mass.sum(), phi)
    assert worst_error(fit.stan_variable("phi")[:, None], [exact]) < 0.1


def test_centred_scales_are_found_where_the_data_outweigh_their_priors():
    code = """parameters {
          real<lower=0, upper=100> tau; cov_matrix[2] S; vector[6] a; array[20] vector[2] b;
        }
        model {
          S ~ inv_wishart(4, identity_matrix(2));
          a ~ normal(0, tau);
          b ~ multi_normal(zeros_vector(2), S);
          linspaced_vector(6, -0.1, 0.1) ~ normal(a, 0.03);
          for (n in 1 : 20) [sin(n), cos(2 * n)]' ~ normal(b[n], 0.03);
        }"""
    target, rng = MeteredTarget(stanvi.Model(code=code)._loaded.backend), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        found = find_drivers(target, np.zeros(50), np.full(50, 0.03), rng)
    assert sorted(found) == [0, 1, 2, 3]


@pytest.mark.parametrize("steps", [1, 15, 25, 45])
def test_a_fit_that_is_cut_short_at_any_stage_goes_on(schools, schools_fit, steps):
    finished = stanvi.fit(fit_quietly(schools, max_steps=steps), seed=2)
    assert finished.diagnostics.elbo == pytest.approx(schools_fit.diagnostics.elbo, abs=0.1)


@pytest.mark.parametrize("size", [2, 5, 9])
def test_pulled_back_gradient_matches_finite_differences(size):
    rng = np.random.default_rng(size)
    layer, points = random_curvature(size, rng), rng.normal(0, 2, (3, size))
    layer.curves.rate[:] = 0.3
    layer.terms[1].scales.tables[:, -1] = 0.1  # the exponential, which the others leave out

    def total(inner):
        theta, log_jacobian = layer.forward(inner)
        return np.sum(target(theta)[0] + log_jacobian)

    values, gradients = layer.pull_back(target, points)
    assert values.sum() == pytest.approx(total(points))
    np.testing.assert_allclose(gradients, central_differences(total, points), rtol=1e-5, atol=1e-6)


def test_a_warp_with_a_linear_slope_is_a_parabola():
    warp = Warp(np.array([0]), np.array([[0.0, 1, 3]]), np.array([[1.0, 2, 4]]), np.array([5.0]))
    points = np.array([[-2.0], [0.5], [2], [4]])
    np.testing.assert_allclose(warp.forward(points)[0][:, 0], [3, 5.625, 9, 16.5])
    np.testing.assert_allclose(warp.inverse(warp.forward(points)[0]), points)


def test_weights_show_which_margin_is_shifted():
    values = np.random.default_rng(0).normal(size=(40_000, 2))
    weights = np.exp(0.3 * values[:, 0])
    errors, noise = margin_errors(values, weights / weights.sum())
    assert errors[0] == pytest.approx(0.3, abs=0.01)
    assert errors[1] < 3 * noise[1] < 0.01
