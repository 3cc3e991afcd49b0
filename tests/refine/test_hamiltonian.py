"""A trajectory leaves the posterior as it is, also where it is tried again with shorter steps."""

import numpy as np
import pytest
from scipy import stats

from stanvi.refine.hamiltonian import trajectory
from stanvi.refine.learned import Learned

COUNT = 200_000


class Funnel:
    """x given v has the sd exp(v), and v is a standard normal."""

    dimension = 2

    def log_density_gradient(self, points):
        v, x = points.T
        precision = np.exp(-2 * v)
        values = -v * v / 2 - v - precision * x * x / 2
        return values, np.column_stack([precision * x * x - v - 1, -precision * x])


@pytest.fixture(scope="module")
def moved():
    """From exact draws, with steps that are far too long for the neck."""
    rng, latent = np.random.default_rng(0), Learned(Funnel(), [])
    v, z = rng.standard_normal((2, COUNT))
    with np.errstate(all="ignore"):
        start = latent.at(np.column_stack([v, z * np.exp(v)]))
        headings = rng.standard_normal((COUNT, 2))
        return trajectory(latent, start, headings, np.full(COUNT, 1.4), 2, rng, retries=True)


def test_the_end_is_an_exact_draw(moved):
    v, x = moved.end.theta.T
    assert stats.kstest(v, "norm").pvalue > 0.01
    assert stats.kstest(x * np.exp(-v), "norm").pvalue > 0.01


def test_the_headings_at_the_end_are_fair_and_so_may_be_carried_on(moved):
    signs = np.sign(moved.headings * moved.end.theta)
    assert (np.abs(signs.mean(axis=0)) < 3 / np.sqrt(COUNT)).all()
    rng, sizes = np.random.default_rng(1), np.full(COUNT, 0.7)
    with np.errstate(all="ignore"):
        again = trajectory(Learned(Funnel(), []), moved.end, moved.headings, sizes, 2, rng, True)
    assert stats.kstest(again.end.theta[:, 0], "norm").pvalue > 0.01


def test_as_many_chains_enter_the_neck_as_leave_it(moved):
    was, now = (at.theta[:, 0] < -1 for at in (moved.start, moved.end))
    entered, left = (now & ~was).sum(), (was & ~now).sum()
    assert min(entered, left) > 5000
    assert abs(entered - left) < 3 * np.sqrt(entered + left)


def test_the_draws_on_the_way_are_exact(moved):
    for step in moved.steps:
        assert stats.kstest(moved.drawn(step, "theta")[:, 0], "norm").pvalue > 0.01


def test_shorter_steps_move_chains_that_would_stick(moved):
    is_deep = moved.start.theta[:, 0] < -2
    has_moved = (moved.end.theta != moved.start.theta).any(axis=1)
    assert moved.steps[-1].taken[is_deep].mean() < 0.05
    assert has_moved[is_deep].mean() > 0.3
    assert 0 < moved.diverging.mean() < moved.is_unstable.mean() / 10
