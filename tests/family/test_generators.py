import numpy as np
import pytest
from scipy import integrate, special, stats

from stanvi.family.bessel import log_bessel_k
from stanvi.family.generators import GENERATORS, ExponentialPower, Gaussian, Laplace, StudentT


def test_t_is_scipys():
    points = np.random.default_rng(0).normal(size=(5, 6))
    found = StudentT(6, np.log([3.5])).log_density((points**2).sum(axis=1))
    np.testing.assert_allclose(found, stats.multivariate_t(shape=np.eye(6), df=3.5).logpdf(points))


def test_one_dimensional_laplace_and_exponential_power_are_scipys():
    x = np.array([0.0, 0.3, -2.0, 15.0])
    laplace = stats.laplace(scale=0.5**0.5).logpdf(x)
    np.testing.assert_allclose(Laplace.initial(1).log_density(x * x), laplace)
    unit = stats.gennorm(1.4, scale=1 / stats.gennorm(1.4).std()).logpdf(x)
    np.testing.assert_allclose(ExponentialPower(1, special.logit([0.7])).log_density(x * x), unit)


@pytest.mark.parametrize("kind", [StudentT, ExponentialPower])
def test_reaches_the_gaussian_limit_at_ten_thousand_dimensions(kind):
    limit, distance = (
        kind.initial(10_000).with_parameters(np.array([1e3])),
        np.array([9.6e3, 10.4e3]),
    )
    np.testing.assert_allclose(
        limit.log_density(distance), Gaussian.initial(10_000).log_density(distance), atol=1e-3
    )


@pytest.mark.parametrize("size", [3, 125, 10_000])
@pytest.mark.parametrize("name", GENERATORS)
def test_radial_density_is_normalised_and_matches_the_sampler(name, size):
    generator, rng = GENERATORS[name].initial(size), np.random.default_rng(0)
    grid = np.log(size) + np.linspace(-22, 8, 60_001)
    constant = size / 2 * np.log(np.pi) - special.gammaln(size / 2)
    density = np.exp(constant + size / 2 * grid + generator.log_density(np.exp(grid)))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-6)
    draws = 2 * generator.log_scale(rng.random(3000))
    draws += 0 if generator.sets_radius else np.log(rng.chisquare(size, 3000))
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 0.001
    distance = np.exp(draws[:20])
    above, under = (generator.log_density(distance * factor) for factor in (1 + 1e-5, 1 - 1e-5))
    slope = (above - under) / (2e-5 * distance)
    np.testing.assert_allclose(generator.log_density_slope(distance), slope, rtol=1e-5)


@pytest.mark.parametrize("order", [0.0, 0.5, 30.0, 59.5, 60.0, 1764.0, 4999.0])
@pytest.mark.parametrize("z", [1e-9, 0.1, 80.0, 5e3])
def test_log_bessel_k_matches_its_integral(order, z):
    t = np.linspace(0, 40, 400_001)
    heights = np.logaddexp(order * t, -order * t) - np.log(2) - z * np.cosh(t)
    expected = heights.max() + np.log(integrate.trapezoid(np.exp(heights - heights.max()), t))
    assert log_bessel_k(order, np.array([z]))[0] == pytest.approx(expected, rel=1e-9, abs=1e-8)
