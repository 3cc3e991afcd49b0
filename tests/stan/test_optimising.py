"""Stan's optimiser is kept from what it would make slow to load, and the meaning stays."""

import numpy as np
import pytest

import stanvi
from stanvi.stan.language import stanc
from stanvi.stan.model import opened

TOTAL = """real total%s(vector v) {
  real found = 0;
  for (i in 1:rows(v)) { real part = v[i]; part *= i; part += 1; found += part; }
  return found;
}"""


def loaded(code):
    return opened(stanvi.Model(code=code, engine="embedded"))


def slopes(model):
    return model.backend.log_density_gradient(np.ones((1, model.dimension)))[1][0].tolist()


@pytest.mark.parametrize(
    ("suffix", "calls", "is_optimised"), [("", 2, True), ("", 90, False), ("_lp", 90, True)]
)
def test_a_large_program_of_plain_functions_is_not_optimised(suffix, calls, is_optimised):
    model = loaded(
        f"functions {{ {TOTAL % suffix} }} parameters {{ vector[2] x; }} "
        f"model {{ {f'target += total{suffix}(x);' * calls} }}"
    )
    assert stanc.is_inlined(model.running.code) == is_optimised
    assert slopes(model) == [calls, 2 * calls]
