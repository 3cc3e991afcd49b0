"""The generated programs cover Stan's grammar, and the comparison hides no difference."""

import re

import pytest

import stanvi
from benchmarks.differential import comparison, coverage, syntax
from benchmarks.differential.generator import Case, generated, round_of_seeds

SMALL = """functions {
  real twice(real x) { return 2 * x; }
  real unused(real x) { return x ^ 2; }
}
data { vector[3] y; }
parameters { real m; }
model {
  real shifted = m + 1;
  target += -y;
  target += twice(shifted);
  if (m > 0) target += m / 2;
}"""


def cells_of(code):
    return set(map(str, coverage.Coverage([Case(code, {})]).cells))


def test_a_round_of_seeds_has_every_production_and_every_legal_cell():
    found = coverage.Coverage(map(generated, round_of_seeds()))
    assert found.missing_productions() == []
    assert found.missing_cells() == []
    # The programs are valid, so whatever they have is not rightly excluded.
    assert found.productions <= coverage.legal_productions()
    assert found.cells <= coverage.legal_cells()


def test_a_cell_has_its_block_its_source_and_its_form():
    assert {
        'prefix: "-" prefix|model|data|container',
        'sum: sum "+" product|model|parameters|number',
        'product: product "*" division|functions|parameters|number',
    } == {cell for cell in cells_of(SMALL) if re.match("prefix|sum|product|power", cell)}


def test_what_a_program_lacks_is_missing():
    found = coverage.Coverage([Case(SMALL, {})])
    assert 'truncation: NAME "[" expression "," "]"' in found.missing_productions()
    assert "continuous T[L, ]|model|parameters|container" in found.missing_cells()
    assert "target +=|model|data|container" not in found.missing_cells()


def test_each_excluded_production_is_in_the_grammar():
    assert set(coverage.ILLEGAL_PRODUCTIONS) <= set(map(str, syntax.productions()))


def test_an_error_about_data_that_stan_takes_is_no_refusal():
    code = "data { real<lower=0> c; } parameters { real m; } model { m ~ normal(c, 1); }"
    truth = {"densities": [[0.0, 0.0]] * comparison.POINTS}
    assert comparison.outcome(code, {"c": -1}, truth)[0] == "blames"
    assert comparison.outcome(code, {"c": -1}, {}) == ("agrees", "")


def test_an_error_that_is_not_stanvis_own_is_a_crash(monkeypatch):
    monkeypatch.setattr(stanvi, "Model", lambda **_: {}["q"])
    assert comparison.outcome("model {}", {}, {}) == ("crashes", "KeyError: 'q'")


@pytest.mark.parametrize(("factor", "outcome"), [(2, "agrees"), (2.001, "differs")])
def test_the_outputs_beside_a_draw_from_another_stream_are_compared(factor, outcome):
    code = """parameters { real m; } model { target += m; }
        generated quantities { real twice = 2 * m; real drawn = rayleigh_rng(1); }"""
    points = comparison.points(1)[:, 0].tolist()
    truth = {
        "densities": [[m, 1] for m in points],
        "outputs": [[m, factor * m, 0.5] for m in points],
    }
    assert comparison.outcome(code, {}, truth)[0] == outcome
