"""Large models, against posteriors whose drivers' marginal is known by linear algebra."""

import numpy as np
import pytest
import stanli
from scipy import linalg

import stanvi
from stanvi.family.maps.interpolation.layer import InterpolatedLayer
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.optimize.interpolation.build import interpolated_layer
from stanvi.results.draws import record_of
from stanvi.stan.model import opened
from stanvi.target import MeteredTarget
from tests.support import fit_quietly

SIZE = 1100
CROSSED = """
data { int N, J, K; array[N] int j, k; vector[N] y; }
parameters { real a; real s, t; vector[J] u; vector[K] v; }
model { u ~ std_normal(); v ~ std_normal(); a ~ std_normal(); s ~ normal(0, 3); t ~ normal(0, 3);
        y ~ normal(a + exp(s) * u[j] + exp(t) * v[k], 1); }"""
WALK = """
data { int N; vector[N] y; }
parameters { real s; %s[N] x; }
model { s ~ normal(0, 3); target += -dot_self(x[2 : ] - x[ : N - 1]) / 2; %s
        y ~ normal(exp(s) * x, 1); }"""
FORMS = {"soft": ("vector", "sum(x) ~ normal(0, 0.01);"), "exact": ("sum_to_zero_vector", "")}


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.fixture(scope="module")
def crossed():
    rng, (rows, first, second) = np.random.default_rng(0), (9000, 900, 200)
    j, k = rng.integers(first, size=rows), rng.integers(second, size=rows)
    y = rng.normal(0, 0.5, first)[j] + rng.normal(0, 0.7, second)[k] + rng.normal(size=rows)
    data = {"N": rows, "J": first, "K": second, "j": j + 1, "k": k + 1, "y": y}
    counts = np.zeros((first, second))
    np.add.at(counts, (j, k), 1)
    # With u integrated out in closed form, what is left is a Gaussian in v and a.
    border = np.column_stack([counts, counts.sum(axis=1)])
    own = np.diag(border.sum(axis=0))
    own[-1, :-1] = own[:-1, -1] = counts.sum(axis=0)
    by_j, by_rest = np.bincount(j, y, first), np.append(np.bincount(k, y, second), y.sum())

    def log_marginal(s, t):
        inner, prior = np.exp(-2 * s) + border[:, -1], np.append(np.full(second, np.exp(-2 * t)), 1)
        root = linalg.cholesky(own + np.diag(prior) - (border.T / inner) @ border, lower=True)
        z = linalg.solve_triangular(root, by_rest - (by_j / inner) @ border, lower=True)
        quadratic = z @ z + by_j @ (by_j / inner) - np.log(inner).sum() - (s * s + t * t) / 9
        return quadratic / 2 - np.log(root.diagonal()).sum() - first * s - second * t

    ss, ts = np.linspace(-0.9, -0.5, 15), np.linspace(-0.65, -0.05, 15)
    table = np.array([[log_marginal(s, t) for t in ts] for s in ss])
    exact = [moments(grid, np.logaddexp.reduce(table, axis)) for grid, axis in ((ss, 1), (ts, 0))]
    return stanvi.Model(code=CROSSED, data=data), np.array(exact)


def walk(form):
    rng = np.random.default_rng(1)
    x = np.cumsum(rng.normal(0, 0.5, SIZE))
    y = x - x.mean() + rng.normal(size=SIZE)
    return stanvi.Model(code=WALK % FORMS[form], data={"N": SIZE, "y": y}), y


@pytest.fixture(scope="module", params=list(FORMS))
def walk_fit(request):
    model, y = walk(request.param)
    return fit_quietly(model, draws=2000), y


def test_crossed_factors(crossed):
    model, exact = crossed
    fit = fit_quietly(model, draws=2000)
    assert isinstance(record_of(fit).member.gaussian_layer, InterpolatedLayer)
    found = fit.summary(["s", "t"])[["mean", "sd"]].to_numpy()
    assert (np.abs(found - exact) / exact[:, 1:]).max() < 0.2


@pytest.mark.parametrize("collapsed", [[-8, -0.3], [-0.7, -8], [-8, -8]])
def test_a_collapsed_scale_is_reopened(crossed, collapsed):
    (model, exact), drivers = crossed, np.array([1, 2])
    center, unit = np.zeros(model.dimension), np.full(model.dimension, 0.5)
    center[drivers], unit[0] = collapsed, 0.01
    target, rng = MeteredTarget(opened(model).backend), np.random.default_rng(1)
    with np.errstate(all="ignore"):
        found = interpolated_layer(target, center, unit, drivers, rng, np.zeros((0, 2), dtype=int))
    assert (np.abs(found.center[drivers] - exact[:, 0]) < exact[:, 1]).all()


def test_a_long_walk_that_sums_to_zero(walk_fit):
    fit, y = walk_fit
    frequencies = np.pi * np.arange(1, SIZE) / SIZE
    modes = np.cos(np.outer(np.arange(SIZE) + 0.5, frequencies)) * (2 / SIZE) ** 0.5
    grid, prior = np.linspace(-1.2, -0.2, 201), 1 / (2 - 2 * np.cos(frequencies))
    variances = 1 + np.exp(2 * grid)[:, None] * prior
    heights = -(np.log(variances) + (y @ modes) ** 2 / variances).sum(axis=1) / 2 - grid**2 / 18
    mean, sd = moments(grid, heights)
    s, x = fit.stan_variable("s"), fit.stan_variable("x")
    np.testing.assert_allclose([s.mean(), s.std()], [mean, sd], atol=0.15 * sd)
    given = np.sqrt(modes**2 @ (prior / (1 + np.exp(2 * mean) * prior)))
    np.testing.assert_allclose((np.exp(s - mean)[:, None] * x).std(axis=0), given, rtol=0.2)
    assert x.sum(axis=1).std() < 0.012


def test_the_layers_inverse_jacobian_and_gradient(walk_fit):
    member, rng = record_of(walk_fit[0]).member, np.random.default_rng(0)
    layer, inner = member.gaussian_layer, member.inner.draw(member.copula.noise(3, rng))[0]
    theta, log_jacobian = layer.forward(inner)
    np.testing.assert_allclose(layer.inverse(theta), inner, atol=1e-7)
    moved = np.tile(inner[0], (len(layer.others), 1))
    moved[np.arange(len(moved)), layer.others] += 1
    matrix = (layer.forward(moved)[0] - theta[0])[:, layer.others]
    assert np.linalg.slogdet(matrix)[1] == pytest.approx(log_jacobian[0])

    def density(points):
        return np.sin(points).sum(axis=1), np.cos(points)

    direction = rng.normal(size=inner.shape)
    above, below = (layer.pull_back(density, inner + h * direction)[0] for h in (1e-7, -1e-7))
    gradients = layer.pull_back(density, inner)[1]
    np.testing.assert_allclose(np.vecdot(gradients, direction), (above - below) / 2e-7, rtol=1e-3)


def test_it_is_saved_whole(walk_fit, tmp_path):
    fit = walk_fit[0].redraw(5, seed=1)
    fit.save(tmp_path / "fit.nc")
    again = stanvi.load(tmp_path / "fit.nc").redraw(5, seed=1)
    np.testing.assert_allclose(again.stan_variable("x"), fit.stan_variable("x"), rtol=1e-10)


def test_the_other_basis_moves_one_element_of_stans_vector():
    stan = stanli.bridgestan_model(stan_code="parameters { real a; sum_to_zero_vector[101] x; }")
    basis = ZeroSums(np.array([[1, 101]]))
    points = basis.to_stan(np.eye(101))
    values = np.array([stan.param_constrain(point) for point in points])
    np.testing.assert_allclose(values[:, :-1], np.eye(101), atol=0.012)
    np.testing.assert_allclose(basis.from_stan(points), np.eye(101), atol=1e-12)
    np.testing.assert_allclose(points @ points.T, np.eye(101), atol=1e-12)
