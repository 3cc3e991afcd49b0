"""Compact references give the errors that exact values do, and notice when they are stale."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import Problem
from benchmarks.references import making
from benchmarks.references.margins import Margins
from benchmarks.references.reference import StaleReferenceError, file_of, stored
from stanvi.results.measures import worst_error

LEVELS = (np.arange(100_000) + 0.5) / 100_000
CODE = """data { real centre; } parameters { vector[2] x; }
transformed parameters { real gap = x[1] - x[2]; real fixed = centre; }
model { x ~ normal(centre, 1); }
generated quantities { real total = sum(x); real noisy = normal_rng(x[1], 1); }"""


def compact_error(draws, reference):
    margins = Margins.unpacked(Margins.of(["x"], reference[:, None]).packed())
    return margins.errors(draws[:, None])[0]


@pytest.mark.parametrize(
    ("ours", "theirs", "exact"),
    [
        (stats.norm(), stats.norm(), 0),
        (stats.norm(1e4 + 0.6, 3), stats.norm(1e4, 3), 0.2),
        (stats.norm(0, 1.4), stats.norm(), 0.4 * np.sqrt(2 / np.pi)),
        (stats.expon(scale=0.7e-6), stats.expon(scale=1e-6), 0.3),
        (stats.bernoulli(0.3), stats.bernoulli(0.2), 0.1 / 0.4),
    ],
)
def test_errors_match_closed_forms(ours, theirs, exact):
    assert compact_error(ours.ppf(LEVELS), theirs.ppf(LEVELS)) == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("truth", [stats.norm(), stats.t(2.5), stats.lognorm(1.5), stats.pareto(2)])
@pytest.mark.parametrize("tail_lost", [0, 0.01, 0.1, 0.3])
def test_errors_match_those_against_all_the_draws(truth, tail_lost):
    rng = np.random.default_rng(1)
    reference, draws = truth.ppf(rng.random(10_000)), truth.ppf(rng.uniform(0, 1 - tail_lost, 4000))
    whole = worst_error(draws[:, None], reference[:, None])
    assert compact_error(draws, reference) == pytest.approx(whole, abs=0.004)


def test_draws_that_are_not_numbers_are_infinitely_wrong():
    assert compact_error(np.full(100, np.nan), stats.norm.ppf(LEVELS)) == np.inf


def problem_of(code=CODE, centre=1.0):
    return Problem("pair", "suite", lambda: (code, {"centre": centre}))


def summarised(x, divergences=0):
    return making.summarised(problem_of(), making.Chains(["x[1]", "x[2]"], x, 4, divergences, ""))


@pytest.fixture(scope="module")
def exact():
    return np.random.default_rng(1).normal(1, 1, (4000, 2))


def test_right_margins_with_a_wrong_correlation_are_wrong_in_what_is_derived(exact):
    reference, x = summarised(exact), exact[:, 0]
    assert reference.margins.labels == ["x[1]", "x[2]", "gap", "total", "lp__"]
    draws = np.column_stack([x, x, x - x, x + x])
    errors = reference.errors(problem_of().model(), ["x[1]", "x[2]", "gap", "total"], draws)
    assert errors["worst_error"] < 0.06
    assert errors["worst_derived"] == "gap"
    assert errors["derived_error"] == pytest.approx(np.sqrt(2 / np.pi), abs=0.02)


def test_divergences_or_chains_that_disagree_make_a_reference_unsound(exact):
    assert summarised(exact).soundness.is_sound
    assert not summarised(exact, divergences=40).soundness.is_sound
    assert not summarised(exact + np.repeat([0, 0, 0, 1], 1000)[:, None]).soundness.is_sound


def test_a_reference_is_stale_once_its_program_or_data_change(exact, tmp_path):
    assert stored(problem_of(), tmp_path) is None
    summarised(exact).save(file_of(problem_of(), tmp_path))
    assert stored(problem_of(f"// A comment\n{CODE}", 1 + 1e-14), tmp_path).soundness.is_sound
    for changed in (problem_of(centre=1.001), problem_of(CODE.replace("centre, 1", "centre, 2"))):
        with pytest.raises(StaleReferenceError):
            stored(changed, tmp_path)
