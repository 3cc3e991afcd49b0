"""Newton's method and L-BFGS, on functions whose peaks are known."""

from functools import partial

import numpy as np
import pytest

import stanvi
from stanvi.linalg.dense import largest_eigenvalue, lower_product, positive_root
from stanvi.linalg.lbfgs import climb, evaluate
from stanvi.linalg.lockstep import answered
from stanvi.linalg.newton import Peak, by_gradients, newton
from stanvi.stan.model import opened
from stanvi.target import MeteredTarget
from tests.support import gaussian

MEAN, SCALES = np.array([3e3, -1e-3, 2]), np.array([1e3, 1e-4, 1])
COVARIANCE = np.array([[1, 0.99, 0], [0.99, 1, 0.1], [0, 0.1, 1]]) * np.outer(SCALES, SCALES)


def metered(model):
    return MeteredTarget(opened(model).backend)


@pytest.mark.parametrize("central", [False, True])
def test_newton_finds_a_gaussian_in_any_units(central):
    expand = partial(by_gradients, metered(gaussian(MEAN, COVARIANCE)), 0.05, central=central)
    peak = newton(expand, Peak(np.zeros(3), np.eye(3)), 0.1)
    assert peak.is_reached
    np.testing.assert_allclose(peak.place, MEAN, rtol=1e-4)
    np.testing.assert_allclose(
        peak.root @ peak.root.T / np.outer(SCALES, SCALES),
        COVARIANCE / np.outer(SCALES, SCALES),
        atol=1e-4,
    )


def test_newton_crosses_a_plateau_in_short_steps_and_stays_clear_of_a_wall():
    def log_density(x):
        return (x[0] - np.exp(x[0]) if x[0] < 0.6 else -np.inf), 1 - np.exp(x)

    expand = partial(by_gradients, metered(stanvi.Model.from_function(log_density, 1)), 0.2)
    peak = newton(expand, Peak(np.array([-12.0]), np.eye(1)), 0.01, widest=1)
    assert peak.is_reached and peak.place[0] == pytest.approx(0, abs=0.05)


def test_a_climb_that_is_given_the_curvature_takes_one_step():
    target = metered(gaussian(MEAN, COVARIANCE))
    (first,) = evaluate(target, np.zeros((1, 3)), np.ones(3))
    search = climb(target, first, 10, solve=COVARIANCE.dot)
    np.testing.assert_allclose(answered(search, target.log_density_gradient)[-1].point, MEAN)
    assert target.gradient_evaluations == 2


@pytest.mark.parametrize("size", [5, 200])
def test_dense_algebra(size):
    left, right = np.tril(np.random.default_rng(0).normal(size=(2, size, size)))
    np.testing.assert_allclose(lower_product(left, right), left @ right, atol=1e-10)
    largest = np.abs(np.linalg.eigvalsh(left + left.T)).max()
    assert largest <= largest_eigenvalue(left + left.T) < 2 * largest
    definite = left @ left.T + np.eye(size)
    np.testing.assert_allclose(positive_root(-definite), np.linalg.cholesky(definite), atol=1e-8)
