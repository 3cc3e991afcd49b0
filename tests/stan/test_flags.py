"""The branches that the data's integers switch off are dropped, and nothing else is."""

import numpy as np
import pytest

import stanvi
from stanvi.stan.language.program import Program
from stanvi.stan.language.writing import written
from stanvi.stan.model import opened
from stanvi.stan.passes.flags.pruning import pruned

DATA = {"off": 0, "two": 2, "list": [3, -7, 0], "y": [0.5, 1.5], "grid": np.ones((2, 3))}
DECLARED = "data { int off; int two; array[3] int list; vector[two] y; matrix[two, 3] grid; }"


def program(model, functions="", transformed=""):
    return (
        f"functions {{ {functions} }} {DECLARED} transformed data {{ {transformed} }} "
        f"parameters {{ real x; }} model {{ {model} }}"
    )


def left_of(code):
    data = {name: np.asarray(value) for name, value in DATA.items()}
    text = written(pruned(Program("model", code).tree, data))
    Program("model", text).check()
    return text


def slope(code, data=DATA):
    """The function returns the log density's derivative at x = 1."""
    backend = opened(stanvi.Model(code=code, data=data, engine="embedded")).backend
    return backend.log_density_gradient(np.ones((1, 1)))[1].item()


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("off", False),
        ("!off && two == 2", True),
        ("off && list[4] > 0", False),
        ("two || list[4] > 0", True),
        ("x > 0 && off", False),
        ("list[two] %/% two == -3", True),
        ("list[two] % two == -1", True),
        ("sum(list) == -4 && max(list) == 3 && min(two, 1) == 1", True),
        ("size(y) * rows(y) * cols(y) == 4", True),
        ("size(grid) == 6 && rows(grid) == 2 && cols(grid) == 3", True),
        ("(off ? 1 : two) > 1", True),
    ],
)
def test_a_known_condition_leaves_one_arm(condition, holds):
    code = program(f"if ({condition}) target += 11 * x; else target += 22 * x;")
    assert ("11" in left_of(code), "22" in left_of(code)) == (holds, not holds)
    assert slope(code) == (11 if holds else 22)


@pytest.mark.parametrize(
    "condition",
    [
        "list[4]",  # these three stop Stan
        "list[4] && off",
        "two %/% off",
        "y[1] > 0",
        "two ^ -1 == 0",  # these two are reals
        "(two ? 1 : 0.5) / 2 == 0",
        "2147483647 + two > 0",
    ],
)
def test_a_condition_that_may_fail_or_is_no_integer_stays(condition):
    left = left_of(program(f"if ({condition}) target += 11 * x; else target += 22 * x;"))
    assert "11" in left
    assert "22" in left


@pytest.mark.parametrize(
    ("model", "functions", "transformed", "right"),
    [
        ("int k = off; for (i in 1:2) { if (k) target += x; k = 1; }", "", "", 1),
        ("int k = off; while (k < 3) { k += 1; target += x; }", "", "", 3),
        ("int k = off; if (x > 0) k = 1; if (k) target += x;", "", "", 1),
        ("if (b[3]) target += x;", "", "array[3] int b = list; b[3] = 1;", 1),
        ("real r = 1; if (r / two > 0) target += x;", "", "", 1),
        ("target += x * ((two ? 1 : 0.5) / 2);", "", "", 0.5),
        ("{ int i = off; } for (i in 1:2) if (i) target += x;", "", "", 2),
        ("if (size(v)) target += x;", "", "vector[off] v; v = y;", 1),
        (
            "target += f(off, x) + f(two, x);",
            "real f(int k, real z) { return k ? z : 2 * z; }",
            "",
            3,
        ),
        (
            "target += f(1, x);",
            "real f(real k, real z) { if (k / 2 > 0) return z; return 0; }",
            "",
            1,
        ),
        (
            "target += f(two, x);",
            "real f(int k, real z) { if (!k) return z; return 2 * f(k - 1, z); }",
            "",
            4,
        ),
        ("x ~ f(two);", "real f_lpdf(real z, int k) { if (k) return 5 * z; return z; }", "", 5),
        ("if (sum(list)) target += x;", "int sum(int k) { return 0; }", "", 1),
        (
            "target += f(list, 1, 3, off, x) + reduce_sum(f, list, 3, two, x);",
            "real f(array[] int part, int a, int b, int k, real z) {"
            "  if (k) return size(part) * z; return z; }",
            "",
            4,
        ),
    ],
)
def test_what_changes_as_the_program_runs_is_not_taken_as_known(
    model, functions, transformed, right
):
    assert slope(program(model, functions, transformed)) == right


def test_a_flag_is_followed_through_transformed_data_and_into_functions():
    functions = """
        real unused(real z) { return 33 * z; }
        real inner(int k, vector v, real z) {
          if (k && size(v) == 2) return 11 * z;
          return unused(z);
        }
        real outer(int k, vector v, real z) { return inner(k - 1, v, z); }
    """
    model = "target += outer(kind, y, x); for (i in 1:off) target += 44 * x;"
    code = program(model, functions, "int kind; if (off) kind = 1; else kind = two;")
    assert not any(word in left_of(code) for word in ("unused", "33", "44", "if"))
    assert slope(code) == 11


@pytest.mark.parametrize(
    ("model", "is_dropped", "right"),
    [
        ("for (i in 1:3) if (list[i] > 3) target += 11 * x;", True, 0),
        ("for (i in 1:3) if (list[i] > 2) target += 11 * x;", False, 11),
        ("for (i in 1:3) for (j in 1:i) if (i + j > 6) target += 11 * x;", True, 0),
        ("for (i in 1:3) for (j in 1:i) if (i + j > 5) target += 11 * x;", False, 11),
        ("for (i in 1:4) if (i < 4 && list[i] > 3) target += 11 * x;", False, 0),
        ("for (i in 1:3) if (i == 1 || off) target += 11 * x;", False, 11),
        ("int k = 1; if (x > 0) k = 3; if (k == 2) target += 11 * x;", True, 0),
        ("target += f(1, x) + f(3, x);", True, 2),
        ("target += f(1, x) + f(two, x);", False, 12),
    ],
)
def test_a_branch_is_dropped_only_if_none_of_an_integers_values_takes_it(model, is_dropped, right):
    code = program(model, "real f(int k, real z) { if (k == 2) return 11 * z; return z; }")
    assert ("11" not in left_of(code)) == is_dropped
    assert slope(code) == right


@pytest.mark.parametrize(("column", "right"), [(1, 22), (2, 11)])
def test_a_column_of_a_table_of_integers_is_known(column, right):
    code = f"""data {{ array[3, 2] int table; }} parameters {{ real x; }}
        model {{ if (sum(table[:, {column}]) == 12) target += 11 * x; else target += 22 * x; }}"""
    data = {"table": np.array([[1, 2], [3, 4], [5, 6]])}
    assert str(33 - right) not in written(pruned(Program("model", code).tree, data))
    assert slope(code, data) == right


def test_the_sum_of_no_integers_is_known():
    code = """data { array[0] int none; } parameters { real x; }
        model { if (sum(none)) target += 11 * x; else target += 22 * x; }"""
    assert "11" not in written(pruned(Program("model", code).tree, {}))
    assert slope(code, {}) == 22


def test_a_function_that_loses_its_only_return_is_still_valid():
    functions = "real f(int k) { while (1) { if (k) return 1; } }"
    assert "return" not in left_of(program("if (x > 100) target += f(off);", functions))


def test_what_the_engine_lacks_matters_only_where_the_data_reach_it():
    code = program("if (off) target += get_real(to_complex(x, x) ^ 2); else target += 3 * x;")
    assert slope(code) == 3
    with pytest.raises(stanvi.StanVIError, match="embedded engine can't run"):
        slope(code, DATA | {"off": 1})


def test_a_model_given_new_data_takes_their_branch():
    model = stanvi.Model(code=program("target += off ? x : 2 * x;"), data=DATA)
    backend = opened(model, DATA | {"off": 1}).backend
    assert backend.log_density_gradient(np.ones((1, 1)))[1].item() == 1
