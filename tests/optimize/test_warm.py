"""A fit that begins from one to other data, against exact posteriors."""

import numpy as np
import pytest
from scipy import stats

import stanvi
from benchmarks.checking.linear import varying_intercepts
from stanvi.optimize import auto
from stanvi.optimize.warm import members
from tests.support import REGRESSION, error, exact_regression, fit_quietly, regression_data

GROUPS = varying_intercepts(groups=30, size=150)
WALK = """
data { int T; vector[T] y; } parameters { vector[T] x; }
model { x[1] ~ std_normal(); x[2 : T] ~ normal(x[1 : T - 1], 1); y ~ normal(x, 2); }
"""


@pytest.fixture
def calls(monkeypatch):
    """The names of the dear steps, as they are taken."""
    made = []

    def spy(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: made.append(name) or original(*given))

    spy(auto, "find_starts")
    spy(members, "measured")
    return made


def rows(chosen):
    data = {name: GROUPS.data[name][chosen] for name in ("X", "y", "g")}
    return data | {"N": len(data["y"]), "J": data["g"].max()}


def check_is_exact(fit, chosen):
    """Its ELBO falls short of the evidence by its KL divergence from the posterior."""
    data, found = rows(chosen), fit.diagnostics
    dropped = (data["N"] + data["J"] + 4) * np.log(2 * np.pi) / 2 + 3 * np.log(2)
    assert GROUPS.log_marginal(chosen) - (found.elbo - dropped) == pytest.approx(0, abs=0.05)
    assert found.verdict == "good"


@pytest.mark.parametrize(
    ("before", "after", "most"),
    [
        (np.arange(150) < 140, np.arange(150) < 150, 0.6),
        (GROUPS.data["g"] < 28, GROUPS.data["g"] < 31, 1),
        (GROUPS.data["g"] < 31, GROUPS.data["g"] < 28, 1),
        (GROUPS.data["g"] != 5, GROUPS.data["g"] < 31, 1),
    ],
    ids=["more rows", "new groups", "fewer groups", "a group's first rows"],
)
def test_a_refit_reuses_what_it_can_and_is_exact(before, after, most, calls, tmp_path):
    model = stanvi.Model(code=GROUPS.code, data=rows(before))
    stanvi.fit(model, seed=1, draws=10).save(tmp_path / "old.nc")
    old = stanvi.load(tmp_path / "old.nc")
    calls.clear()
    new = stanvi.fit(old, rows(after), seed=2, draws=10)
    assert calls == ["measured"]
    check_is_exact(new, after)
    share = new.diagnostics.gradient_evaluations / old.diagnostics.gradient_evaluations
    assert share < most


def test_new_time_points_are_matched_by_name(calls):
    y = np.cumsum(np.random.default_rng(0).normal(size=66))
    old = stanvi.sample(stanvi.Model(code=WALK, data={"T": 60, "y": y[:60]}), seed=1)
    new = stanvi.sample(old, {"T": 66, "y": y}, seed=1)
    assert calls == ["find_starts"]
    steps = np.eye(66) - np.eye(66, k=-1)
    covariance = np.linalg.inv(steps.T @ steps + np.eye(66) / 4)
    exact = map(stats.norm, covariance @ y / 4, np.sqrt(covariance.diagonal()))
    assert max(map(error, new.stan_variable("x").T, exact)) < 0.08


def test_unrelated_data_get_a_cold_fit(calls):
    old = stanvi.fit(stanvi.Model(code=REGRESSION, data=regression_data()), seed=1)
    data = regression_data(scale=0.01, offset=5)
    new = stanvi.fit(old, data, seed=1)
    assert calls == ["find_starts"] * 2
    assert max(map(error, new.stan_variable("beta").T, exact_regression(data)[0])) < 0.08


def test_a_refit_that_is_cut_short_says_so_and_is_no_start_for_another(calls):
    old = stanvi.fit(stanvi.Model(code=REGRESSION, data=regression_data()), seed=1)
    short = fit_quietly(old, data=regression_data(size=61), max_steps=3)
    assert (short.diagnostics.ending, short.diagnostics.steps) == ("max_steps", 3)
    stanvi.fit(short, regression_data(size=62), seed=1)
    assert calls == ["find_starts"] * 2


def test_a_warm_sample_finds_a_far_mode_that_has_become_the_largest():
    code = """data { int N; vector[N] y; } parameters { real m; }
    model { m ~ normal(0, 20); y ~ student_t(3, m, 0.3); }"""
    y = np.array([-0.3, 0.1, 0.2, -0.1, 0.4, 0.0, -0.2, 38.1, 37.8, 38.3, 37.9, 38.0])
    old = stanvi.sample(stanvi.Model(code=code, data={"N": 12, "y": y}), seed=1)
    new = stanvi.sample(old, {"N": 9, "y": y[3:]}, seed=1)
    assert [each.stan_variable("m").mean().round() for each in (old, new)] == [0, 38]
