"""The types that stanvi finds by rule are those that Stan's compiler finds."""

import re
from itertools import product

import pytest

from stanvi.stan.language import kinds, signatures, stanc
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.language.parsing import parse

TYPES = {
    "i": "int",
    "r": "real",
    "v": "vector",
    "w": "row_vector",
    "m": "matrix",
    "z": "complex",
    "ia": "array[] int",
    "ra": "array[] real",
    "rb": "array[,] real",
    "va": "array[] vector",
    "ma": "array[] matrix",
}
PARAMETERS = ", ".join(f"{kind} {name}" for name, kind in TYPES.items())
FUNCTIONS = """
    vector f(real x) { return [x]'; }
    int f(int x) { return x; }
    matrix g(real x) { return [[x]]; }
    matrix sd(int x) { return [[x]]; }
    matrix choose(real x, real y) { return [[x]]; }
"""
OPERATORS = "+ - * / % %/% \\ .* ./ ^ .^ == != < <= > >= && ||"
TABLED = (
    *signatures.RESULTS,
    *signatures.ELEMENTWISE,
    *signatures.AS_THEIR_FIRST,
    *signatures.REDUCTIONS,
    "rep_array",
)


def by_the_compiler(expression, functions=""):
    """The function returns the type's name, or None if the expression isn't valid."""
    body = f"tuple(int, int) wrong = {expression};"
    said = stanc.objection(f"functions {{ {functions} void probe_lp({PARAMETERS}) {{ {body} }} }}")
    found = re.search(r"Instead found type (.*)\.$", " ".join(said.split()))
    return found and found[1]


def by_stanvi(expression, functions=""):
    tree = parse(f"functions {{ {functions} void probe({PARAMETERS}) {{ return {expression}; }} }}")
    return str(Kinds(tree).of(tree.functions[-1].body.statements[0].value))


def compared(expressions, functions=""):
    """The function returns how many of the expressions are valid, once all those are right."""
    right = {text: kind for text in expressions if (kind := by_the_compiler(text, functions))}
    assert {text: by_stanvi(text, functions) for text in right} == right
    return len(right)


def test_operators():
    pairs = product(TYPES, OPERATORS.split(), TYPES)
    assert compared(" ".join(parts) for parts in pairs) > 200
    assert compared(form.format(x) for x in TYPES for form in ("-{}", "+{}", "!{}", "{}'")) > 20


def test_indices():
    indices = [", ".join(k) for n in (1, 2, 3) for k in product(("i", "ia", "2:"), repeat=n)]
    assert compared(f"{base}[{index}]" for base in TYPES for index in indices) == 87


def test_literals_choices_and_containers():
    assert compared(["1", "1_000", "1.", ".5", "1e3", "2i", "i + 1", "v[i + 1]", "[]"]) == 9
    forms = "i ? {} : {}", "{{{}, {}}}", "[{}, {}]"
    assert compared(form.format(*pair) for form in forms for pair in product(TYPES, TYPES)) > 40


@pytest.mark.parametrize("name", sorted(TABLED))
def test_a_function_with_a_rule(name):
    rests = "", ", i", ", r", ", v", ", w", ", m", ", ra", ", i, i", ", i, i, i", ", i, i, i, i"
    calls = [f"{name}({first}{rest})" for first in TYPES for rest in rests]
    assert compared([f"{name}()", f"{name}(i, i, v, ia, ia, v)", *calls])


def test_the_programs_own_functions_beside_those_of_stan():
    calls = "f(i)", "f(r)", "g(i)", "sd(i)", "sd(v)", "choose(i, i)", "choose(i, r)"
    assert compared([*calls, "f(f(i) / 2.0)[1]", "normal_lpdf(v | r, i)"], FUNCTIONS) == 9


def test_the_compiler_is_asked_once_for_each_signature(monkeypatch):
    asked = []
    monkeypatch.setattr(
        kinds, "objection", lambda code: asked.append(code) or stanc.objection(code)
    )
    kinds._answer.cache_clear()
    for text in ("exp(m * v)[ia]' + 1", "owens_t(r, v)", "owens_t(r + 1, m[ : , 1])"):
        by_stanvi(text)
    assert len(asked) == 1
