"""Large models step in single precision, which must never show in a result."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi.family.generators import GENERATORS
from stanvi.family.margins import Margins
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.steps.stepper import Stepper
from stanvi.optimize.steps.units import StandardUnits, Units
from stanvi.results.draws import record_of
from tests.family.test_family import SHAPES, label, random_member, target
from tests.support import error, gaussian

CASES = [
    *itertools.product(SHAPES, GENERATORS, [2], [Margins], [None]),
    *itertools.product([("yj",)], ["gaussian"], (0, "full", "linked"), [Margins], (None, "curved")),
]


class MovedTarget:
    shift, factor = np.array([1e7, -3, 0, 5, 1e-3, 2]), np.array([1, 1e-4, 1e8, 1, 1e-9, 3])

    def log_density_gradient(self, points):
        values, gradients = target((points - self.shift) / self.factor)
        return values, gradients / self.factor


@pytest.mark.parametrize("case", CASES, ids=label)
def test_a_step_is_the_same_in_single_precision_and_stays_in_it(case):
    moved = MovedTarget()
    member = random_member(case, 6).affine(moved.shift, moved.factor)
    noise, results = mirrored_noise(member.copula, 20, np.random.default_rng(0)), []
    for units, precision in (
        (Units(moved), np.float64),
        (StandardUnits(moved, member), np.float32),
    ):
        standard, stepper = units.enter(member), Stepper()
        stepper.refresh(standard, np.random.default_rng(1))
        own = noise._replace(normals=noise.normals.astype(precision))
        batch = evaluate_batch(units, standard, own)
        stepped = stepper.step(standard, batch, 0.3)
        assert stepped.draw(own)[0].dtype == batch.residual.dtype == precision
        theta = units.leave(stepped).draw(noise)[0]
        results.append((batch.log_weights, (theta - moved.shift) / moved.factor))
    for double, single in zip(*results, strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("pairs", [3, 40])
def test_single_precision_noise_is_standard_normal(pairs):
    copula = random_member((("yj",), "gaussian", 0, Margins, None), 5001).astype(np.float32).copula
    normals = mirrored_noise(copula, pairs, np.random.default_rng(0)).normals
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    for power in (1, 2):
        assert np.abs(np.corrcoef(normals**power) - np.eye(pairs)).max() < 0.06


@pytest.mark.parametrize(("decades", "offset"), [(12, 1e7), (25, 0), (0, 1e11)])
def test_a_large_model_is_fitted_in_any_units(decades, offset):
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-decades, decades, 70)
    mean = offset * scale

    def log_density(x):
        z = (x - mean) / scale
        return -z @ z / 2, -z / scale

    earlier = stanvi.fit(gaussian(np.zeros(70), np.eye(70)), seed=1)
    record = record_of(earlier)
    earlier = stanvi.Fit(replace(record, member=record.member.affine(mean + scale, 2 * scale)))
    fit = stanvi.fit(stanvi.Model.from_function(log_density, 70), inits=earlier, seed=1)
    assert fit.approximation.sample(1, seed=0).dtype == np.float64
    assert (
        max(error(z, stats.norm()) for z in ((fit.stan_variable("theta") - mean) / scale).T) < 0.07
    )
