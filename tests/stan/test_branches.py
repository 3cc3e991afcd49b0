"""Random branches and loops over a few constants, against the same statements run by Python."""

from random import Random

import numpy as np
import pytest

import stanvi

VARIABLES = ["a", "b", "v[1]", "v[2]", "k", "w[1]"]
DECLARATIONS = "real a = 0; real b = x; vector[2] v = [0, 1]'; int k = 0; array[1] int w = {0};"
RESULT = "a + 2 * b + 3 * v[1] + 5 * v[2] + 7 * k + 11 * w[1]"
HEAD = "transformed data { real x = 0.4; } parameters { real m, q; }"
# Each gives the result as the log density, as the output o, or as both.
PLACES = [
    HEAD + "model { %s target += %s; }",
    HEAD + "transformed parameters { real o; { %s o = %s; } } model { target += o; }",
    HEAD + "generated quantities { real o; { %s o = %s; } }",
    "functions { real g(real m, real q, real x) { %s return %s; } }"
    + HEAD
    + "model { target += g(m, q, x); } generated quantities { real o = g(m, q, x); }",
]


def statements(rng, count, depth=0):
    """Their text in Stan, and their lines in Python."""

    def condition():
        return f"{rng.choice(['m', 'q', *VARIABLES * 2])} > {rng.choice([0.1, 0.6, 1.3])}"

    def indented(lines):
        return [f" {line}" for line in lines]

    stan, python = "", []
    for _ in range(count):
        kind = rng.random() if depth < 2 else 0
        if kind < 0.5:
            name = rng.choice(VARIABLES)
            operand = rng.choice(["0", "2", "m", "q", "x", *VARIABLES])
            choices = ["0", "2", condition()] if name[0] in "kw" else [operand, f"0.7 * {operand}"]
            line = f"{name} = {rng.choice(choices)}"
            stan, python = f"{stan} {line};", [*python, line]
            continue
        inner, lines = statements(rng, rng.randint(1, 2), depth + 1)
        if kind < 0.85:
            test, (other, other_lines) = condition(), statements(rng, rng.randint(0, 1), depth + 1)
            stan += f"if ({test}) {{ {inner} }} else {{ {other} }}"
            python += [f"if {test}:", *indented(lines), "else:", *indented(other_lines or ["pass"])]
        else:
            steps, n = rng.choice([2, 2, 40]) if depth == 0 else 2, f"n{depth}"
            stan += rng.choice(
                [
                    f"for ({n} in 1 : {steps}) {{ {inner} }}",
                    f"{{ int {n} = 0; while ({n} < {steps}) {{ {n} += 1; {inner} }} }}",
                ]
            )
            python += [f"for _ in range({steps}):", *indented(lines)]
    return stan, python


def check(place, stan, python):
    code = place % (DECLARATIONS + stan, RESULT)
    model = stanvi.Model(code=code, engine="embedded")
    for m, q in [(0.9, 0.8), (-0.5, 0.9), (1.5, -1), (-1, -1)]:
        values = dict(m=m, q=q, x=0.4, a=0, b=0.4, v={1: 0, 2: 1}, k=0, w={1: 0})
        exec("\n".join([*python, f"o = {RESULT}"]), values)
        found = [model.log_density([m, q])] * ("target" in place)
        found += [model.constrain([m, q])["o"]] if "real o" in place else []
        np.testing.assert_allclose(found, values["o"], atol=1e-12, err_msg=code)


@pytest.mark.parametrize("place", PLACES, ids=range(len(PLACES)))
def test_a_condition_reads_what_an_earlier_branch_stored(place):
    stan = "if (m > 0) a = 2 * m; if (a > 1) b = 5;"
    check(place, stan, ["if m > 0: a = 2 * m", "if a > 1: b = 5"])


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.long)], ids=["few", "many"]
)
def test_random_statements_mean_what_they_do_in_python(seeds):
    for rng in map(Random, seeds):
        check(rng.choice(PLACES), *statements(rng, rng.randint(4, 8)))
