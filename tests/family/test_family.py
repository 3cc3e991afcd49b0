"""The suite that every member of the family passes. New table entries join it by themselves."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.paper.margins_2020 import Margins2020
from stanvi.family.approximation import Approximation
from stanvi.family.coordinates import PaperCoordinates
from stanvi.family.copula import Copula
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.correlations.linked import LinkedCorrelation
from stanvi.family.generators import GENERATORS
from stanvi.family.maps.base import pulled_back
from stanvi.family.maps.conditional.layer import Coefficients
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import TRANSFORMS, build_transform
from tests.family.random_maps import random_conditional, random_curvature, random_warp

SHAPES = [(name,) for name in TRANSFORMS] + [("yj", "igh")]
PLAIN = [(rank, Margins, None) for rank in (0, 2, "full")] + [(1, Margins2020, None)]
GROUPS = [  # of transforms, and of the structures that go with each of them and each generator
    (SHAPES, PLAIN),
    (SHAPES[:3], list(itertools.product((1, "full"), [Margins], ("linear", "curved")))),
    (SHAPES[:2], list(itertools.product(["linked"], [Margins], (None, "curved")))),
    (SHAPES[:3], list(itertools.product((1, "full"), [Margins], ["curvature"]))),
    (SHAPES[1:2], [(1, Margins, "both")]),
]


def combinations(in_pairs):
    """`in_pairs` gives a Latin square: each transform, generator and structure meets each other."""
    for shapes, structures in GROUPS:
        axes = shapes, list(GENERATORS), structures
        for places in itertools.product(*(range(len(axis)) for axis in axes)):
            if not (in_pairs and sum(places) % min(map(len, axes))):
                shape, generator, structure = (a[k] for a, k in zip(axes, places, strict=True))
                yield shape, generator, *structure


def label(case):
    return "-".join(["+".join(case[0]), case[1], str(case[2]), case[3].__name__, str(case[4])])


def cases(wanted, in_pairs=False):
    return pytest.mark.parametrize("case", list(filter(wanted, combinations(in_pairs))), ids=label)


every_case = cases(lambda case: True)
with_angles = cases(lambda case: case[2] != "linked")
with_layer = cases(lambda case: case[4] in ("linear", "curved", "both"))
equivariant = cases(lambda case: case[3] is Margins and not case[4])


def random_member(case, size, seed=0):
    names, generator, rank, margins, layer_kind = case
    rng, transform = np.random.default_rng(seed), build_transform(names)
    correlation = (
        FullCorrelation.independent(size)
        if rank == "full"
        else FactorCorrelation.independent(size, 1 if rank == "linked" else min(rank, size))
    )
    rows = correlation.rows
    free = np.arange(rows.shape[1] - 1) < correlation.angle_counts[:, None]
    rows[:, 1:] = free * rng.uniform(-0.8, 0.8, free.shape)
    shape = rng.uniform(0.1, 0.25, (len(transform.start), size))
    shape *= rng.choice([-1, 1], shape.shape)
    elliptical = GENERATORS[generator].initial(size)
    copula = Copula(
        margins(transform, rng.normal(0, 0.5, size), rng.uniform(0.6, 1.4, size), shape),
        elliptical.with_parameters(elliptical.parameters - 1),
        correlation.with_rows(rows / np.linalg.norm(rows, axis=1, keepdims=True)),
    )
    if rank == "linked":
        copula = replace(copula, correlation=random_chain(copula.correlation, rng))
    is_following = layer_kind in ("curvature", "both")
    maps = (random_curvature(size, rng), random_warp(size, rng)) if is_following else ()
    if layer_kind not in (None, "curvature"):
        maps += (random_conditional(size, rng, layer_kind == "curved"),)
    return Member(copula, maps)


def random_chain(factors, rng):
    """Each coordinate regresses on the one before it, and all have unit variance."""
    pairs = np.arange(1, len(factors.specific)), np.arange(len(factors.specific) - 1)
    weights = rng.uniform(-0.8, 0.8, len(pairs[0]))
    raw = LinkedCorrelation(factors.loadings, factors.specific, *pairs, weights)
    scale = np.linalg.norm(raw.color(np.eye(raw.noise_dimension)), axis=0)
    arrays = factors.loadings / scale[:, None], factors.specific / scale
    return LinkedCorrelation(*arrays, *pairs, weights * scale[:-1] / scale[1:])


def target(theta):
    """Any smooth function will do."""
    weights = np.arange(1, theta.shape[1] + 1)
    total = theta @ weights
    return -np.log1p(theta**2).sum(axis=1) + np.sin(total / 5), (
        -2 * theta / (1 + theta**2) + np.cos(total / 5)[:, None] * weights / 5
    )


def path_slopes(member, noise, member_at, point, width=1e-6):
    """Central differences of log p − log q at moved draws, with q held still as in the path
    derivative. All the draws are evaluated at once, since inverting a transform is slow."""
    nudges = np.kron([[width], [-width]], np.eye(len(point)))
    theta = np.vstack([member_at(moved).draw(noise)[0] for moved in point + nudges])
    gaps = target(theta)[0] - member.log_density(theta)
    above, below = gaps.reshape(2, len(point), -1).mean(axis=2)
    return (above - below) / (2 * width)


def gradient_at_copula(member, path):
    return pulled_back(member.maps, target)(path.theta)[1]


def quadrature(count):
    """Nodes over nearly the whole line, and their weights."""
    steps, spacing = np.linspace(-6, 6, count, retstep=True)
    return np.sinh(steps), np.cosh(steps) * spacing


@with_angles
def test_gradient_matches_finite_differences(case):
    member = random_member(case, 4)
    coordinates = PaperCoordinates(member.copula)
    vector = coordinates.pack(member.copula)
    copula = coordinates.unpack(vector)
    noise = copula.noise(3, np.random.default_rng(1))
    path = copula.path(noise)
    gradient = coordinates.gradient(vector, copula, noise, path, gradient_at_copula(member, path))
    expected = path_slopes(
        member, noise, lambda v: member._replace(copula=coordinates.unpack(v)), vector
    )
    assert len(gradient) == copula.num_parameters
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@with_layer
def test_layer_gradient_matches_finite_differences(case):
    copula, (*_, layer) = member = random_member(case, 4)
    noise = copula.noise(3, np.random.default_rng(1))
    path = copula.path(noise)
    residual = path.residual(gradient_at_copula(member, path)) / path.slope / 3
    gradients = layer.gradient(layer.passage(path.theta), residual)
    rng = np.random.default_rng(2)
    for name, gradient, mask in zip(Coefficients._fields, gradients, layer.masks, strict=True):
        direction, start = mask * rng.normal(size=mask.shape), getattr(layer.coefficients, name)

        def along(length, name=name, direction=direction, start=start):
            moved = layer.coefficients._replace(**{name: start + length * direction})
            return Member(copula, (*member.fixed, layer.with_coefficients(moved)))

        expected = path_slopes(member, noise, along, np.zeros(1))[0]
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-5, abs=1e-6)


@cases(lambda case: True, in_pairs=True)
def test_density_integrates_to_one_and_draws_follow_it(case):
    approximation = Approximation(random_member(case, 2))
    nodes, weights = quadrature(160)
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1)
    mass = np.exp(approximation.log_density(grid)) * np.outer(weights, weights)
    assert mass.sum() == pytest.approx(1, abs=4e-3)  # the Laplace density has a pole
    draws = approximation.sample(20_000, seed=3)
    for probe in (np.tanh, lambda x: np.exp(-x * x), lambda x: np.cos(x - x[..., ::-1] / 2)):
        values = probe(draws).prod(axis=-1)
        expected = (mass * probe(grid).prod(axis=-1)).sum()
        assert values.mean() == pytest.approx(expected, abs=4 * values.std() / 141 + 3e-3)


def has_own_marginals(case):
    """The exponential power's take seconds under a conditional layer, so it gets just one."""
    shape, generator, rank, _, layer = case
    is_repeated = generator == "exp_power" and layer in ("linear", "curved")
    return rank in (1, 2, "linked") and (not layer or shape == ("yj",)) and not is_repeated


@cases(has_own_marginals)
def test_marginal_densities_describe_the_draws(case):
    approximation = Approximation(random_member(case, 4))
    draws = approximation.sample(4000, seed=4)
    nodes, weights = quadrature(120 if case[4] else 400)
    for index in (0, 2):  # under a curvature layer, one of them is a driver
        mass = np.exp(approximation.marginal_log_density(index, nodes)) * weights
        assert mass.sum() == pytest.approx(1, abs=5e-3)
        below = np.cumsum(mass) - mass / 2
        assert (
            stats.kstest(draws[:, index], lambda x, c=below: np.interp(x, nodes, c)).statistic
            < 0.035
        )


@every_case
def test_round_trips(case):
    member = random_member(case, 5)
    noise = member.copula.noise(50, np.random.default_rng(5))
    theta, log_density = member.draw(noise)
    np.testing.assert_allclose(member.log_density(theta), log_density, rtol=1e-8, atol=1e-8)
    path = member.copula.path(noise)
    np.testing.assert_allclose(member.copula.margins.to_psi(path.theta), path.psi, atol=1e-9)
    np.testing.assert_allclose(path.log_density, member.copula.draw(noise)[1])
    mirrored = member.draw(noise._replace(mirrored=True))
    opposite = member.draw(noise._replace(normals=-noise.normals))
    np.testing.assert_allclose(mirrored[0], np.vstack([theta, opposite[0]]))
    np.testing.assert_allclose(mirrored[1], np.append(log_density, opposite[1]))


@cases(lambda case: case[2] != "linked", in_pairs=True)
def test_angles_round_trip(case):
    member = random_member(case, 5)
    noise = member.copula.noise(50, np.random.default_rng(5))
    theta, log_density = member.draw(noise)
    coordinates = PaperCoordinates(member.copula)
    again = coordinates.unpack(coordinates.pack(member.copula))
    np.testing.assert_allclose(member._replace(copula=again).draw(noise)[1], log_density)
    np.testing.assert_allclose(again.log_density(theta), member.copula.log_density(theta))


@equivariant
def test_a_shifted_and_rescaled_target_has_an_equally_good_member(case):
    member = random_member(case, 3)
    shift, factor = np.array([60.0, -1e4, 0.0]), np.array([1e-3, 1.0, 1e5])
    margins = member.copula.margins
    margins = replace(
        margins, location=shift + factor * margins.location, scale=factor * margins.scale
    )
    moved = Member(replace(member.copula, margins=margins))
    noise = member.copula.noise(20, np.random.default_rng(6))
    (theta, log_density), (new_theta, new_log_density) = member.draw(noise), moved.draw(noise)
    np.testing.assert_allclose((new_theta - shift) / factor, theta, atol=1e-8)
    np.testing.assert_allclose(new_log_density + np.log(factor).sum(), log_density, atol=1e-8)


def test_curved_features_start_as_the_linear_map():
    copula, (layer,) = member = random_member((("yj",), "gaussian", 1, Margins, "linear"), 6)
    wider = layer.with_curvature(np.arange(3.0), np.arange(1.0, 4))
    wider = wider.with_drivers(np.array([0]), np.array([3.0]), np.array([4.0]))
    noise = copula.noise(20, np.random.default_rng(0))
    np.testing.assert_allclose(Member(copula, (wider,)).draw(noise)[0], member.draw(noise)[0])
    for coefficients, mask in zip(wider.coefficients, wider.masks, strict=True):
        assert not coefficients[mask == 0].any()


@pytest.mark.parametrize("generator", GENERATORS)
def test_stable_and_linear_in_memory_at_ten_thousand_dimensions(generator):
    import tracemalloc

    tracemalloc.start()
    member = random_member((("yj",), generator, 5, Margins, None), 10_000)
    coordinates, copula = PaperCoordinates(member.copula), member.copula
    noise = copula.noise(4, np.random.default_rng(0))
    path = copula.path(noise)
    gradient = coordinates.gradient(coordinates.pack(copula), copula, noise, path, -path.theta)
    np.testing.assert_allclose(member.log_density(path.theta), path.log_density)
    nodes, weights = quadrature(400)
    marginal = np.exp(Approximation(member).marginal_log_density(7, nodes))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(gradient).all()
    assert marginal @ weights == pytest.approx(1, abs=1e-3)
    assert peak < 8 * 10_000**2 / 10


def test_factor_algebra_matches_the_dense_matrix():
    correlation = random_member((("yj",), "gaussian", 3, Margins, None), 7).copula.correlation
    rotated = FactorCorrelation(
        correlation.loadings @ stats.ortho_group.rvs(3, random_state=0), correlation.specific
    )
    dense = correlation.loadings @ correlation.loadings.T + np.diag(correlation.specific**2)
    np.testing.assert_allclose(dense.diagonal(), 1)
    for form in (rotated, rotated.triangular(), FullCorrelation(np.linalg.cholesky(dense))):
        np.testing.assert_allclose(form.multiply(np.eye(7)), dense, atol=1e-12)
        np.testing.assert_allclose(form.solve(np.eye(7)), np.linalg.inv(dense), atol=1e-10)
        normals = np.eye(form.noise_dimension)
        np.testing.assert_allclose(
            form.color_inverse(normals) @ dense, form.color(normals), atol=1e-10
        )
        np.testing.assert_allclose(form.precision_diagonal, np.linalg.inv(dense).diagonal())
        assert form.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def test_a_large_full_rank_inverse():
    correlation = random_member(
        (("identity",), "gaussian", 2, Margins, None), 101
    ).copula.correlation
    root = np.linalg.cholesky(correlation.multiply(np.eye(101)))
    np.testing.assert_allclose(FullCorrelation(root).inverse_root @ root, np.eye(101), atol=1e-10)


@pytest.mark.parametrize(
    ("transform", "rank", "count"),
    [("identity", 0, 7061), ("yj", 10, 45_891 - 45), ("igh", 15, 67_071 - 105)],
)
def test_parameter_counts_are_the_papers_less_the_zeros_above_the_diagonal(transform, rank, count):
    member = random_member(((transform,), "t", rank, Margins, None), 3530)
    assert Approximation(member).num_parameters == count


def test_yeo_johnson_is_scipys():
    x = np.linspace(-5, 5, 21)[:, None]
    for power in (0.2, 1.0, 1.7):
        found = TRANSFORMS["yj"]().forward(x, np.array([[np.arctanh(power - 1)]]))
        np.testing.assert_allclose(found[:, 0], stats.yeojohnson(x[:, 0], power), atol=1e-12)


def test_yeo_johnson_inverts_at_a_power_too_small_to_add_to_one():
    x, shape = np.linspace(0.1, 5, 9)[:, None], np.array([[-7.0]])
    psi, transform = stats.yeojohnson(x[:, 0], 1 + np.tanh(-7))[:, None], TRANSFORMS["yj"]()
    np.testing.assert_allclose(transform.inverse(psi, shape)[0], x, rtol=1e-12)
    np.testing.assert_allclose(transform.linearize(psi, shape).value, x, rtol=1e-12)


def test_g_and_h_is_tukeys_and_inverts_at_any_distance():
    transform, psi = TRANSFORMS["igh"](), np.array([[-30.0], [-1e-9], [0.0], [0.7], [25.0]])
    shape = np.array([[0.4], [0.5]])  # h = 0.2
    x = transform.inverse(psi, shape)[0]
    np.testing.assert_allclose(x, np.expm1(0.4 * psi) / 0.4 * np.exp(0.1 * psi**2))
    np.testing.assert_allclose(transform.forward(x, shape), psi, rtol=1e-9)


def test_density_is_zero_beyond_a_bounded_margin():
    copula = random_member((("igh",), "gaussian", 0, Margins, None), 1).copula
    margins = Margins(copula.margins.transform, np.zeros(1), np.ones(1), np.array([[1.0], [0.0]]))
    shifted_lognormal = Approximation(Member(replace(copula, margins=margins)))
    expected = stats.lognorm(1, loc=-1).logpdf([-2.0, 0.5])
    np.testing.assert_allclose(shifted_lognormal.log_density([[-2.0], [0.5]]), expected)
