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


def loaded(code, data=None):
    return opened(stanvi.Model(code=code, data=data, engine="embedded"))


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


@pytest.mark.parametrize(("argument", "is_inlined"), [("k[picked]", False), ("k[2:3]", True)])
def test_a_function_that_loops_over_gathered_integers_is_not_inlined(argument, is_inlined):
    code = f"""functions {{
          int ones(array[] int given) {{
            int found = 0;
            for (i in 1:size(given)) found += given[i] == 1;
            return found;
          }}
          real scaled(array[] int passed, real z) {{ return ones(passed) * z; }}
        }}
        data {{ array[3] int k; array[2] int picked; }}
        parameters {{ real x; }} model {{ target += scaled({argument}, x); }}"""
    model = loaded(code, {"k": [0, 1, 1], "picked": [3, 2]})
    names = [function.name for function in model.running.tree.functions]
    assert (names.count("ones"), names.count("scaled")) == (1 if is_inlined else 2, 1)
    assert slopes(model) == [2]
