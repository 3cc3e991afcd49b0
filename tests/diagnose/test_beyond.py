"""Tails and jumps that q's own draws don't show. The truth is by quadrature."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import stanvi
from benchmarks.deceptive import tuned
from stanvi import StanVIWarning
from stanvi.diagnose.tails import Tail, tail_error, unvisited
from stanvi.methods.rungs import ladder
from stanvi.methods.rungs.chain_rung import ChainRung
from stanvi.results.draws import record_of
from stanvi.results.measures import worst_error
from tests.support import fit_quietly

CASES = {case.name: case for case in tuned.cases()}


@cache
def exact_draws(make):
    return make()


def error_of(result, case):
    table, exact = record_of(result).table, exact_draws(case.exact)
    draws = table.values[:, [table.labels.index(label) for label in exact]]
    return worst_error(draws, np.column_stack(list(exact.values())))


@pytest.mark.parametrize(
    ("name", "blamed"),
    [
        ("saturating", "x"),
        ("saturating_among_200", "x"),
        ("saturating_sum", r"b\[\d\]"),
        ("contaminated", "x"),
        ("occupancy", r"\w+"),
    ],
)
def test_a_long_tail_is_named_and_measured(name, blamed):
    with pytest.warns(StanVIWarning, match=f"approximate. {blamed} has a long tail"):
        fit = stanvi.fit(CASES[name].model(), seed=2)
    assert fit.diagnostics.estimated_error == pytest.approx(error_of(fit, CASES[name]), abs=0.06)


def test_a_heavy_tail_is_no_fault_of_a_copula_that_has_one():
    model = stanvi.Model(code="parameters { real x; } model { x ~ student_t(3, 0, 1); }")
    assert stanvi.fit(model, seed=1, copula="t").diagnostics.estimated_error < 0.05


def test_slight_misfits_of_many_parameters_do_not_add_up_to_a_tail():
    """Each z has a normalised density, so x is exactly normal."""
    code = """parameters { real x; vector[400] z; }
        model {
          real gap = 0.6 * inv_logit(x - 1), sd = sqrt(1 - square(gap));
          x ~ std_normal();
          for (own in z) {
            target += log_mix(0.5, normal_lpdf(own | gap, sd), normal_lpdf(own | -gap, sd));
          }
        }"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1)
    assert fit.diagnostics.verdict == "good"
    assert fit.summary("x").loc["x", "sd"] == pytest.approx(1, abs=0.1)


def test_a_plateau_without_end_is_not_vouched_for():
    code = """parameters { real x; }
        model { [0.7, 0.91, 0.99]' ~ normal(1 - exp(-log1p_exp(x) * [1, 2, 4]'), 0.08); }"""
    with pytest.warns(StanVIWarning, match="unreliable.*x never falls off.*improper"):
        stanvi.fit(stanvi.Model(code=code), seed=1, inits={"x": 0.8})


@pytest.mark.parametrize("name", ["contaminated", "occupancy"])
def test_sample_gets_what_the_fit_misses(name):
    result = stanvi.sample(CASES[name].model(), seed=2)
    assert error_of(result, CASES[name]) < 0.12 < 0.19 < error_of(result.fit, CASES[name])


def test_chains_that_miss_a_known_tail_are_not_good(monkeypatch):
    def with_a_tail(*arguments):
        far = np.array([[30.0]])
        return run(*arguments)._replace(
            tails=[Tail(0, far, far, far, 0 * far[0], np.array([0.1]), 30, False)]
        )

    run = ChainRung.run
    monkeypatch.setattr(ChainRung, "run", with_a_tail)
    model = stanvi.Model(code="parameters { real x; } model { x ~ std_normal(); }")
    with pytest.warns(StanVIWarning, match="approximate. x has a long tail"):
        assert stanvi.sample(model, seed=1, exact=True).method == "nuts"


def test_a_tails_error_is_the_distance_that_its_mass_makes():
    bulk = stats.norm.ppf((np.arange(9000) + 0.5) / 9000)[:, None]
    whole = np.vstack([bulk, np.full((1000, 1), 12.0)])
    tail = Tail(0, *[whole[-1:]] * 3, np.zeros(1), np.array([1 / 9]), 12, False)
    assert tail_error([tail], bulk)[0] == pytest.approx(worst_error(bulk, whole), rel=0.02)
    assert tail_error([unvisited(tail, bulk)], bulk)[0] == tail_error([tail], bulk)[0]
    assert tail_error([unvisited(tail, whole)], whole) == (0, None)


@pytest.mark.parametrize(
    ("name", "blamed"),
    [("step", "x"), ("far_step_among_100", "x"), ("staircase", "x"), ("normal_switch", "c")],
)
def test_a_jump_is_named(name, blamed):
    with pytest.warns(StanVIWarning, match=f"The density jumps as {blamed} changes"):
        fit = stanvi.fit(CASES[name].model(), seed=2)
    assert fit.diagnostics.estimated_error > 0.6 * min(error_of(fit, CASES[name]), 1)


@pytest.mark.parametrize(
    "statements",
    [
        "x ~ double_exponential(0, 0.01);",
        'x ~ std_normal(); x ~ logistic(1, 1); if (x < -1) reject("");',
    ],
)
def test_neither_a_kink_nor_a_wall_is_a_jump(statements):
    model = stanvi.Model(code=f"parameters {{ real x; }} model {{ {statements} }}")
    assert record_of(fit_quietly(model)).doubts.jump is None


def test_chains_that_a_jump_holds_back_say_so(monkeypatch):
    monkeypatch.setattr(ladder, "GRADIENTS_A_DRAW", 80)
    with pytest.warns(StanVIWarning, match="The result is .*The density jumps as c changes"):
        assert stanvi.sample(CASES["normal_switch"].model(), seed=1).method == "refined"


@pytest.mark.parametrize(
    ("declared", "statement"),
    [
        ("real<lower=0> x", "x ~ lognormal(160, 1)"),
        ("real<lower=0> x", "x ~ gamma(0.005, 1)"),
        ("simplex[4] x", "x ~ dirichlet([12, 5, 0.002, 0.002]')"),
    ],
)
def test_a_posterior_that_only_reaches_far_is_not_called_improper(declared, statement):
    model = stanvi.Model(code=f"parameters {{ {declared}; }} model {{ {statement}; }}")
    with warnings.catch_warnings(action="ignore", category=StanVIWarning):
        fit = stanvi.fit(model, seed=3, max_steps=400)
    assert np.abs(fit.approximation.sample(500, seed=1)).max() > 100
    assert fit.diagnostics.ending != "runaway"


def test_a_fit_whose_elbo_is_wild_has_not_converged():
    code = "parameters { real x; } model { x ~ std_normal(); target += x > 3 ? -1e7 : 0; }"
    with pytest.warns(StanVIWarning, match="unreliable"):
        found = stanvi.fit(stanvi.Model(code=code), seed=1).diagnostics
    assert (found.elbo_se > 1000, found.converged) == (True, False)


def test_a_good_fit_shows_no_pareto_k_to_contradict_it(schools_fit):
    record = record_of(schools_fit)
    fit = stanvi.Fit(replace(record, diagnostics=replace(record.diagnostics, pareto_k=1.14)))
    assert "Verdict: good" in str(fit)
    assert "1.14" not in str(fit)
