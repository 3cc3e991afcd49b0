"""A result says what was done, and the costs add up."""

import logging

import pytest

import stanvi
from tests.support import ROOT, fit_quietly

TWO_MODES = "parameters { real x; } model { target += log_mix(0.3, -square(x + 5), -square(x)); }"


def total(diagnostics, cost):
    return sum(getattr(stage, cost) for stage in diagnostics.stages)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "Measured the curvature layer"),
        ({"max_steps": 3}, "Stopped the ascent: max steps"),
        ({"optimizer": "adadelta", "max_steps": 50}, "Ran ADADELTA"),
        ({"rank": 2}, "Added 2 factors"),
    ],
)
def test_a_fits_stages_account_for_all_of_its_cost(schools, options, said, clock):
    found = fit_quietly(schools, **options).diagnostics
    assert said in [stage.what for stage in found.stages]
    assert total(found, "gradients") == found.gradient_evaluations
    assert total(found, "densities") == found.density_evaluations
    assert 0 < total(found, "seconds") <= found.seconds


def test_each_modes_fit_is_there():
    stages = stanvi.fit(stanvi.Model(code=TWO_MODES), seed=1).diagnostics.stages
    assert sum(stage.what.startswith("Converged") for stage in stages) == 2


def test_the_chains_follow_the_fit_in_the_log_and_in_the_saved_file(schools, caplog, tmp_path):
    with caplog.at_level(logging.INFO, "stanvi"):
        result = stanvi.sample(schools, seed=1, exact=True)
    found = result.diagnostics
    assert found.stages[:-1] == result.fit.diagnostics.stages
    assert found.stages[-1].what.startswith("Ran chains")
    assert total(found, "gradients") == found.gradient_evaluations
    assert found.density_evaluations >= result.fit.diagnostics.density_evaluations > 0
    assert [record.args[:2] for record in caplog.records] == [
        (stage.what, stage.gradients) for stage in found.stages
    ]
    result.save(tmp_path / "result.nc")
    again = stanvi.load(tmp_path / "result.nc")
    assert again.diagnostics.stages == found.stages
    assert again.fit.diagnostics.stages == found.stages[:-1]


def test_a_file_that_was_saved_without_them_has_none():
    assert stanvi.load(ROOT / "tests/files/format-4.nc").diagnostics.stages == ()
