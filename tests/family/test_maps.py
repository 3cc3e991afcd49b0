"""What every kind of map must do. A new entry of `MAPS` joins by itself."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi._typing import Array
from stanvi.family.maps.base import Map
from stanvi.family.maps.kinds import MAPS
from stanvi.family.member import Member
from stanvi.results.draws import record_of
from tests.family.random_maps import EXAMPLES
from tests.family.test_family import quadrature, target
from tests.support import central_differences, error, fit_quietly, gaussian


@dataclass(frozen=True, eq=False)
class Stretch(Map):
    """All that CONTRIBUTING.md asks of a new map."""

    factors: Array

    def inverse(self, outer):
        return outer / self.factors

    def pull_back(self, density, inner):
        values, gradients = density(inner * self.factors)
        return values + np.log(self.factors).sum(), gradients * self.factors


@pytest.fixture(params=[*MAPS, "stretch"])
def example(request, monkeypatch):
    monkeypatch.setitem(MAPS, "stretch", Stretch)
    monkeypatch.setitem(EXAMPLES, "stretch", lambda size, rng: Stretch(rng.uniform(0.7, 2, size)))
    return lambda size: EXAMPLES[request.param](size, np.random.default_rng(size))


@pytest.fixture(scope="module")
def standard():
    return fit_quietly(gaussian(np.zeros(4), np.eye(4)))


def with_map(fit, added):
    record = record_of(fit)
    doubted = replace(record.diagnostics, estimated_error=0.5)
    member = Member(record.member.copula, (added,))
    return stanvi.Fit(replace(record, member=member, diagnostics=doubted))


@pytest.mark.parametrize("size", [2, 5, 9])
def test_it_is_a_bijection_with_that_jacobian_and_gradient(example, size):
    own, inner = example(size), np.random.default_rng(0).normal(0, 1.5, (3, size))
    given, (outer, log_jacobian) = inner.copy(), own.forward(inner)
    np.testing.assert_allclose(own.inverse(outer), inner, atol=1e-9)
    above, below = (own.forward(inner[0] + h * np.eye(size))[0] for h in (1e-6, -1e-6))
    assert np.linalg.slogdet((above - below) / 2e-6)[1] == pytest.approx(log_jacobian[0], abs=1e-6)

    def total(points):
        theta, log_jacobian = own.forward(points)
        return np.sum(target(theta)[0] + log_jacobian)

    values, gradients = own.pull_back(target, inner)
    np.testing.assert_allclose(values, target(outer)[0] + log_jacobian)
    np.testing.assert_allclose(gradients, central_differences(total, inner), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(inner, given)


def test_a_fit_with_it_is_saved_whole(example, standard, tmp_path):
    fit = with_map(standard, example(4))
    fit.save(tmp_path / "fit.nc")
    before, after = fit.approximation, stanvi.load(tmp_path / "fit.nc").approximation
    np.testing.assert_array_equal(after.sample(5, seed=1), before.sample(5, seed=1))
    assert after.num_parameters == before.num_parameters > standard.approximation.num_parameters


def test_its_margins_describe_its_draws(example, standard):
    approximation, (nodes, weights) = with_map(standard, example(4)).approximation, quadrature(200)
    mass = np.exp(approximation.marginal_log_density(1, nodes)) * weights
    below, draws = np.cumsum(mass) - mass / 2, approximation.sample(4000, seed=1)[:, 1]
    assert stats.kstest(draws, lambda x: np.interp(x, nodes, below)).statistic < 0.04


def test_chains_beneath_it_are_exact(example, standard):
    result = with_map(standard, example(4)).refine(seed=1, exact=True, effective_size=2000)
    assert result.method == "refined"
    assert max(error(draws, stats.norm()) for draws in result.stan_variable("theta").T) < 0.07
