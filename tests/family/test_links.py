"""Sparse links: their algebra, how they are found, and fits that need them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stanvi
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.network import Links, Network
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.elimination import build_network
from stanvi.optimize.structure.neighbours import Neighbours, find_neighbours
from stanvi.target import MeteredTarget
from tests.support import RANDOM_WALK, error, fit_quietly, gaussian


def network_for(size, pairs):
    first, second = np.array(sorted(pairs)).T
    return build_network(size, Neighbours(first, second, np.linspace(0.5, 0.1, len(first))))


def as_set(one, other):
    return {frozenset(pair) for pair in zip(one.tolist(), other.tolist(), strict=True)}


@given(
    pairs=st.sets(st.sampled_from(list(itertools.combinations(range(12), 2))), min_size=1),
    rank=st.integers(0, 2),
)
def test_algebra_matches_the_dense_matrix(pairs, rank):
    rng, (network, _) = np.random.default_rng(0), network_for(12, pairs)
    weights = rng.uniform(-0.7, 0.7, len(network.children))
    arrays = [rng.normal(size=(12, rank)), rng.uniform(0.3, 1, 12), weights]
    linked, scale = FactorCorrelation(*arrays[:2], Links(network, weights)).normalized(arrays)
    unit_lower = np.eye(12)
    unit_lower[network.children, network.parents] = -weights
    root = np.hstack([arrays[0], np.linalg.inv(unit_lower) * arrays[1]])
    np.testing.assert_allclose(scale, np.linalg.norm(root, axis=1))
    root /= scale[:, None]
    dense, normals = root @ root.T, np.eye(12 + rank)
    precision = np.linalg.inv(dense)
    np.testing.assert_allclose(linked.color(normals), root.T, atol=1e-12)
    np.testing.assert_allclose(linked.color_inverse(normals), root.T @ precision, atol=1e-7)
    np.testing.assert_allclose(linked.columns(np.array([7, 2])), dense[[7, 2]], atol=1e-12)
    np.testing.assert_allclose(linked.solve(dense), np.eye(12), atol=1e-8)
    np.testing.assert_allclose(linked.precision_diagonal, precision.diagonal())
    assert linked.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert as_set(network.children, network.parents) >= set(map(frozenset, pairs))


@pytest.mark.parametrize("band", [1, 3])
def test_a_long_band_is_held_whole_by_a_shallow_network(band):
    pairs = [(i, i + lag) for lag in range(1, band + 1) for i in range(5000 - lag)]
    network, held = network_for(5000, pairs)
    assert len(held.first) == len(pairs)
    assert len(network.stages) <= 20 * band
    assert len(network.children) <= 3 * len(pairs)


def test_a_lattice_keeps_at_least_a_spanning_tree_and_stays_sparse():
    grid = np.arange(1600).reshape(40, 40)
    pairs = [*zip(grid[:-1].flat, grid[1:].flat, strict=True)]
    pairs += zip(grid[:, :-1].flat, grid[:, 1:].flat, strict=True)
    network, held = network_for(1600, pairs)
    assert 1599 <= len(held.first) < len(pairs)
    assert np.bincount(network.children).max() <= 16


@pytest.mark.parametrize(
    ("children", "parents", "complaint"),
    [([0, 1, 2], [1, 2, 0], "circle"), ([2, 2], [0, 1], "not linked")],
)
def test_a_network_that_would_give_wrong_densities_is_refused(children, parents, complaint):
    with pytest.raises(ValueError, match=complaint):
        Network(3, np.array(children), np.array(parents))


def test_neighbours_are_found_exactly_in_any_units():
    rng, size = np.random.default_rng(0), 400
    precision, scale = np.eye(size), 10 ** rng.uniform(-5, 5, size)
    one, other = np.sort(rng.permuted(np.tile(np.arange(size), 3)).reshape(2, -1), axis=0)
    one, other = one[one != other], other[one != other]
    precision[one, other] = precision[other, one] = rng.uniform(0.05, 0.3, len(one))
    model = gaussian(scale, np.linalg.inv(precision) * np.outer(scale, scale))
    member = growth.from_start(Start(scale, scale, 0.0), Settings(), False)
    found = find_neighbours(MeteredTarget(model._loaded.backend), member, rng)
    assert as_set(found.first, found.second) == as_set(one, other)
    np.testing.assert_allclose(found.strength, precision[found.first, found.second], rtol=0.2)


def test_a_long_state_space_model_matches_its_exact_posterior():
    size, rng = 1500, np.random.default_rng(0)
    y = 3 + np.cumsum(rng.normal(0, 0.1, size)) + rng.normal(size=size)
    code = """data { int T; vector[T] y; } parameters { vector[T] x; real mu; }
        model { x[1] ~ normal(0, 0.3); x[2 : T] ~ normal(0.98 * x[1 : T - 1], 0.3);
                y ~ normal(mu + x, 1); }"""
    fit = stanvi.fit(stanvi.Model(code=code, data={"T": size, "y": y}), seed=1)
    steps = (np.eye(size, size + 1) - 0.98 * np.eye(size, size + 1, -1)) / 0.3
    design = np.column_stack([np.eye(size), np.ones(size)])
    covariance = np.linalg.inv(steps.T @ steps + design.T @ design)
    means, spreads = covariance @ design.T @ y, np.sqrt(covariance.diagonal())
    draws = np.column_stack([fit.stan_variable("x"), fit.stan_variable("mu")])
    assert fit.info.links >= size - 1 - 2 * fit.info.rank
    assert (
        max(error(draws[:, i], stats.norm(means[i], spreads[i])) for i in range(0, 1501, 20)) < 0.1
    )
    assert f"{fit.info.links:,} links" in repr(fit)


def test_correlated_pairs_get_links_but_a_given_rank_gets_none():
    model = gaussian(np.zeros(300), np.kron(np.eye(150), [[1, 0.9], [0.9, 1]]))
    fit = stanvi.fit(model, seed=1)
    assert fit.diagnostics.elbo > -0.1
    assert fit.info.links > 140
    assert fit.approximation.num_parameters < 300 * 12
    assert fit_quietly(model, rank=3, max_steps=60).info.links == 0


def test_dense_dependence_still_gets_full_rank():
    design = np.random.default_rng(0).normal(size=(300, 160))
    fit = stanvi.fit(gaussian(np.zeros(160), np.linalg.inv(design.T @ design)), seed=1)
    assert (fit.info.rank, fit.info.links) == ("full", 0)
    assert fit.diagnostics.elbo > -0.1


def test_a_fit_continues_with_its_links_only_where_the_options_allow_them():
    fit = stanvi.fit(stanvi.Model(code=RANDOM_WALK, data={"T": 200}), seed=1)
    np.testing.assert_allclose(fit.stan_variable("x").var(axis=0), np.arange(1, 201), rtol=0.15)
    assert stanvi.fit(fit, seed=2).info.links == fit.info.links > 0
    for options in ({"rank": fit.info.rank}, {"optimizer": "adadelta"}):
        assert fit_quietly(fit, max_steps=20, **options).info.links == 0
