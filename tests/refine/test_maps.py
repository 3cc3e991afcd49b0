"""The maps that chains learn: each is a bijection with the right Jacobian, and does its job."""

import numpy as np
import pytest

import stanvi
from stanvi.diagnose.layout import Layout
from stanvi.family.maps.base import forward, inverse, pulled_back
from stanvi.refine.maps.bending import learn_bend
from stanvi.refine.maps.centring import learn_centring
from stanvi.refine.maps.learning import learn
from stanvi.refine.maps.scales import find_scales
from stanvi.refine.maps.scored import Scored
from stanvi.results.draws import record_of
from stanvi.stan.language.names import coordinates_by_variable
from stanvi.stan.model import opened

SLOPES = """
data { int J; matrix[2, J] y; vector[J] w; }
parameters { real<lower=0> tau, rho, sigma; real mu; vector[J] v; matrix[2, J] z; }
model {
  [tau, rho, sigma] ~ lognormal(0, 0.5); mu ~ std_normal();
  v ~ std_normal(); to_vector(z) ~ std_normal();
  w ~ normal(mu + tau * v, sigma / 5);
  sum(z[2]) ~ normal(v[1], sigma / 3);
  y[1] ~ normal(z[1] + rho * z[2], 0.3); y[2] ~ normal(z[2], 0.5);
}"""


@pytest.fixture(scope="module")
def posterior():
    """Its density, some draws with their gradients, and its layout."""
    rng = np.random.default_rng(0)
    data = {"J": 8, "y": rng.normal(size=(2, 8)), "w": rng.normal(size=8)}
    model = stanvi.Model(code=SLOPES, data=data)
    backend = opened(model).backend
    with pytest.warns(stanvi.StanVIWarning, match="effective size"):  # enough to learn from
        run = stanvi.nuts(model, seed=1, draws=200, adapt_delta=0.95, sampler="embedded")
    points = backend.points_of(record_of(run).table.values)
    layout = Layout(coordinates_by_variable(backend.coordinates), np.arange(28) < 3)
    density = backend.log_density_gradient
    return density, Scored(points, density(points)[1]), layout


@pytest.fixture(scope="module")
def maps(posterior):
    density, seen, layout = posterior
    with np.errstate(all="ignore"):
        layer, last = learn(density, seen, (), layout, 300, np.random.default_rng(1))
    maps = layer.parts
    # A bend is kept only where it helps, so one is put in here.
    return [*maps[:5], learn_bend(seen.beneath(*maps[:5]), np.arange(4), np.eye(28)[4:]), last]


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return (function(point + moves) - function(point - moves)) / (2 * step)


def test_every_kind_of_map_is_at_work_here(maps):
    kinds = [type(each).__name__ for each in maps]
    assert kinds == ["Centring", "Skew", "Affine", "LowRank", "Local", "Bend", "Linear"]
    assert np.abs(maps[3].log_scales[1:]).max() > 0.01
    assert np.abs(maps[4].shears[0][1]).max() > 0.01
    assert np.abs(maps[5].coefficients).max() > 0.01


def test_the_maps_have_the_inverse_and_the_jacobian_that_they_claim(maps):
    inner = 1.5 * np.random.default_rng(2).normal(size=(4, 28))
    outer, claimed = forward(maps, inner)
    np.testing.assert_allclose(inverse(maps, outer), inner, atol=1e-8)
    jacobians = [differences(lambda z: forward(maps, z)[0], point) for point in inner]
    assert np.ptp(claimed) > 1
    np.testing.assert_allclose(claimed, np.linalg.slogdet(jacobians)[1], atol=1e-5)


def test_the_gradient_is_that_of_the_density_beneath_the_maps(posterior, maps):
    density = pulled_back(maps, posterior[0])
    for point in np.random.default_rng(3).normal(size=(3, 28)):
        expected = differences(lambda z: density(z)[0], point)
        np.testing.assert_allclose(density(point[None])[1][0], expected, rtol=1e-4, atol=1e-4)


def test_the_scale_is_far_less_stiff_beneath_the_maps(posterior, maps):
    def stiffness(seen):
        return seen.points[:, 0].var() * seen.gradients[:, 0].var()

    assert stiffness(posterior[1]) > 10
    assert stiffness(posterior[1].beneath(*maps)) < 2.5


def test_only_a_scale_of_effects_is_centred_and_not_that_of_the_noise(posterior):
    density, seen, layout = posterior
    with np.errstate(all="ignore"):
        (scale,) = find_scales(density, seen, layout)
        centring = learn_centring(seen, [scale])
    assert scale.coordinates.tolist() == [0]
    assert np.hstack(scale.effects).tolist() == list(range(4, 12))
    np.testing.assert_allclose(centring.shared.slopes[:, 4:12], 2)


@pytest.mark.parametrize(
    ("factor", "prior"),
    [
        ("exp(own + shared)", "own ~ std_normal()"),
        ("exp(-(own + shared) / 2)", "own ~ std_normal()"),
        ("exp((own + shared) / 2)", "target += -sum(own + exp(-own - other))"),
    ],
    ids=["sds", "precisions", "with a prior of their own"],
)
def test_each_effect_is_centred_by_its_own_scale(factor, prior):
    size, rng = 70, np.random.default_rng(0)
    code = f"""data {{ vector[{size}] y; }}
    parameters {{ real shared; vector[{size}] z, own, other; }}
    model {{ z ~ std_normal(); other ~ std_normal(); shared ~ std_normal(); {prior};
             y ~ normal(z .* {factor}, 0.1); }}"""
    y = rng.normal(size=size)
    backend = opened(stanvi.Model(code=code, data={"y": y})).backend
    density, effects = backend.log_density_gradient, slice(1, size + 1)
    points = rng.normal(size=(2000, backend.dimension))
    sums = points[:, size + 1 : 2 * size + 1] + points[:, :1]
    factors = eval(factor, {"exp": np.exp, "own": sums, "shared": 0})
    precisions = 1 + 100 * factors**2  # so these are exact draws of z, given the rest
    points[:, effects] = points[:, effects] / np.sqrt(precisions) + 100 * factors * y / precisions
    seen = Scored(points, density(points)[1])
    layout = Layout(coordinates_by_variable(backend.coordinates), np.zeros(len(points.T), bool))
    with np.errstate(all="ignore"):
        scales = find_scales(density, seen, layout)
        centring = learn_centring(seen, scales)
    assert [len(scale.coordinates) for scale in scales] == [1, size]
    ratios = (1 + centring.data_precision(points)[0][:, effects]) / precisions
    assert 0.5 < np.quantile(ratios, 0.05) < np.quantile(ratios, 0.95) < 2

    inner, pulled = points[0], pulled_back([centring], density)
    outer, claimed = centring.forward(inner[None])
    np.testing.assert_allclose(centring.inverse(outer)[0], inner)
    jacobian = differences(lambda z: centring.forward(z)[0], inner)
    assert claimed[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    expected = differences(lambda z: pulled(z)[0], inner)
    np.testing.assert_allclose(pulled(inner[None])[1][0], expected, rtol=1e-4, atol=1e-3)


def test_noise_is_not_taken_for_directions():
    rng = np.random.default_rng(0)
    # A hundred distinct points, as chains give, of independent coordinates that aren't Gaussian.
    points = np.repeat(rng.logistic(size=(100, 500)), 4, axis=0) + 0.1 * rng.normal(size=(400, 500))
    layout = Layout([np.arange(500)], np.zeros(500, dtype=bool))
    low_rank = learn(
        None, Scored(points, -np.tanh(points / 2)), (), layout, 100, rng
    ).layer.low_rank
    assert len(low_rank.directions) <= 5


@pytest.mark.parametrize("size", [20, 700], ids=["whole", "low rank"])
def test_a_gaussian_is_whitened_from_draws_that_cover_little_of_it(size):
    rng = np.random.default_rng(0)
    stiff = np.linalg.qr(rng.normal(size=(size, 3)))[0] * [100, 30, 10]
    precision = np.eye(size) + stiff @ stiff.T
    points = 0.1 * rng.normal(size=(600, size)) @ np.linalg.inv(np.linalg.cholesky(precision))
    layout = Layout([np.arange(size)], np.zeros(size, dtype=bool))
    maps = learn(None, Scored(points, -points @ precision), (), layout, 100, rng)
    root = forward(maps, np.eye(size))[0] - forward(maps, np.zeros((1, size)))[0]
    curvatures = np.linalg.eigvalsh(root @ precision @ root.T)
    assert curvatures[-1] / curvatures[0] < (2.5 if size == 20 else 100)  # from 10,000


def test_groups_and_hyperparameters_come_from_shapes():
    names = ["a", "s.1", "s.2", *(f"z.{j}.{k}" for j in range(1, 7) for k in (1, 2))]
    names += [f"b.{i}" for i in range(1, 51)]
    layout = Layout(coordinates_by_variable(names), np.zeros(len(names), dtype=bool))
    assert [table.tolist() for table in layout.groups()] == [
        [list(range(3, 15, 2)), list(range(4, 15, 2))]
    ]
    assert layout.hyperparameters().tolist() == [0, 1, 2]
    assert layout.hyperparameters(most=2).tolist() == [0]


def test_long_vectors_of_one_length_are_a_table():
    variables = np.split(np.arange(157), [3, 6, 56, 107])
    (table,) = Layout(variables, np.zeros(157, dtype=bool)).groups()
    assert table.tolist() == [variables[2].tolist(), variables[4].tolist()]
