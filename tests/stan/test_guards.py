"""Sizes and indices on which compiled Stan stops, and the check of the engine's loops."""

import numpy as np
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.stan.checks import joining
from stanvi.stan.checks.guards import OPENING
from stanvi.stan.model import opened
from tests.support import fit_quietly

# The data make `u` and `A` the right size or not. No proof can follow `n`, so guards must run.
HEAD = """functions {{ vector same(vector x) {{ return x; }}
  vector noisy_rng(vector x) {{ return x + std_normal_rng(); }}
  real part(array[] real z, int first, int last, vector m) {{ return normal_lpdf(z | m, 1); }} }}
data {{ int size_given; }} transformed data {{ int n = 0; for (k in 1 : size_given) n += 1;
  vector[3] y = [0.2, 0.3, 0.5]'; vector[n] u = rep_vector(0.1, n); array[3] int g = {{1, 2, 1}};
  matrix[3, 3] S = identity_matrix(3); matrix[3, n] A = identity_matrix(4)[1 : 3, 1 : n];
  array[n] vector[2] cuts = rep_array([0, 1]', n); }}
{}"""
PLACES = {
    "transformed data": "real b = 1; real out = {}; }} parameters {{ real x; }}",
    "model": "parameters {{ real b; }} model {{ target += {}; }}",
    "branch": "parameters {{ real b; }} model {{ target += b > 1 ? {} : 0; }}",
    "generated quantities": "parameters {{ real b; }} generated quantities {{ real out = {}; }}",
}
CALLS = {  # with the wrong sizes, where 3 is right
    "normal_lpdf(y | b * u, 1)": (1, 2),
    "sum(fma(y, y, b * u))": (1,),
    "gamma_lccdf(y | 2, exp(b * u))": (1, 4),
    "sum(diag_post_multiply(S, b * u))": (2, 4),
    "sum(lower_bound_constrain(b * y, u))": (1,),
    "sum(offset_multiplier_unconstrain(b * y, u, 2))": (1,),
    "wishart_lpdf(S | 5 + b ^ 2, A)": (1, 4),
    "multi_gp_lpdf(b * S | S, u)": (4,),
    "gaussian_dlm_obs_lpdf(b * S | S, S, S, A, y, S)": (4,),
    "sum(matrix_power(b * A, 1))": (2,),
    "sum(symmetrize_from_lower_tri(b * A))": (4,),
    "trace_gen_quad_form(A, b * S, S)": (4,),
    "sum(sub_row(b * A, 1, 2, 2))": (2,),
    "ordered_logistic_lpmf(g | b * y, cuts)": (1, 2),
    "ordered_probit_lpmf(g | b * y, cuts)": (2,),
    "categorical_logit_glm_lpmf(g | A, y, b * S)": (0,),
    "b * sum(u[3 : ])": (2,),
    "b * sum(A[ : , 3 : ])": (2,),
    "normal_lpdf(y | same(b * u), 1)": (1,),
    "lkj_corr_cholesky_lpdf(A | 1 + b ^ 2)": (4,),
    "b * mean(u)": (0,),
    "sum(y + b * u)": (1,),
    "sum(A * (b * y))": (2,),
}


def model(rest, size):
    code = HEAD.format(rest)
    code = code.replace("n); }\nreal b", "n);\nreal b")  # transformed data go on
    return stanvi.Model(code=code, data={"size_given": size}, engine="embedded")


@pytest.mark.parametrize("call", CALLS)
def test_a_wrong_size_is_named_in_every_block(call):
    for place in PLACES.values():
        assert model(place.format(call), 3).dimension == 1
        for size in CALLS[call]:
            named = rf"line 8: in .* (u|A|cuts)\)? has (size )?{size}\b.*Stan would stop here"
            with pytest.raises(StanVIError, match=named):
                model(place.format(call), size)


@pytest.mark.parametrize(
    "rest",
    [
        "parameters { vector<lower=u>[3] b; }",
        "parameters { real a; vector<offset=a * u>[3] b; }",
        "parameters { real a; } transformed parameters { vector<upper=u>[3] b = y * a; }",
        "generated quantities { vector<lower=u>[3] b = y; }",
        "parameters { real b; } model { y ~ normal(same(b * u), 1) T[0, ]; }",
        "parameters { real b; } model { target += reduce_sum(part, {1., 2., 3.}, 3, b * u); }",
        "parameters { real b; } model { real x = 0; while (x < -normal_lpdf(y | u, 1)) x += 9; }",
        "parameters { real b; } model { target += b > 0 ? normal_lupdf(y | b * u, 1) : 0; }",
        "generated quantities { array[3] real z = normal_rng(noisy_rng(u), y); }",
    ],
)
def test_a_guard_reaches_bounds_functions_and_conditions(rest):
    model(rest, 3)
    with pytest.raises(StanVIError, match=r"line [38]: in .*size [13].*size [13].*must match"):
        model(rest, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("corr_matrix_constrain(y, n)", r"size 0 \(n\) is out of range"),
        ("sub_row(S, 1, 1, n - 1)", "the length n - 1 is negative"),
    ],
)
def test_a_wrong_integer_is_named(call, message):
    with pytest.raises(StanVIError, match=f"line 8: in .*, {message}"):
        model(PLACES["transformed data"].format(f"sum({call})"), 0)


def test_the_bounds_of_data_are_guarded_too():
    code = "data { int n; vector[n] u;\n vector<lower=u>[3] y; } parameters { real b; }"
    with pytest.raises(StanVIError, match=r"line 2: .* of y, y has size 3 and u has size 1"):
        stanvi.Model(code=code, data={"n": 1, "u": [0], "y": [1, 2, 3]})


@pytest.mark.parametrize(
    "statement",
    [
        "if (n == 3) y ~ normal(u, 1);",
        "target += n == 3 ? normal_lpdf(y | u, 1) : 0;",
        "if (n > 1 && sum(u[2 : ]) > 0) target += b;",
        "if (n < 2 || sum(u[2 : ]) > 0) target += 0;",
        "for (k in 2 : n) target += sum(u[k : ]);",
        "if (b > 50) y ~ normal(b * u, 1);",
        "target += size(g[n + 3 : ]);",  # an array's slice may begin just past its end
        "target += exponential_lccdf(u[2 : n] | y);",  # which Stan doesn't check when empty
    ],
)
def test_a_guard_does_not_fire_where_stan_would_go_on(statement):
    loaded = model(f"parameters {{ real b; }} model {{ b ~ normal(1, 2); {statement} }}", 1)
    np.testing.assert_allclose(loaded.log_density_gradient([3.0])[1], [-0.5])


def test_a_guard_draws_nothing_twice():
    guarded, plain = (
        opened(model(f"generated quantities {{ array[3] real z = {draw}; }}", 3))
        for draw in ("normal_rng(noisy_rng(u), y)", "normal_rng(noisy_rng(rep_vector(0.1, 3)), y)")
    )
    assert OPENING in guarded.running.code
    rows = [each.backend.constrain(np.zeros((2, 0)), 1)[0] for each in (guarded, plain)]
    np.testing.assert_array_equal(*rows)


def test_a_guard_leaves_data_as_data_so_that_their_terms_are_still_dropped():
    rest = "parameters { real b; } model { if (b > 0) y ~ normal(b, n > 1 ? u : y); }"
    loaded = model(rest, 3)
    assert OPENING in opened(loaded).running.code
    step = loaded.log_density([0.3]) - loaded.log_density([-1.0])
    assert step == pytest.approx(-0.5 * (1 + 0 + 4))


def test_a_truncation_survives_its_guard():
    rest = "parameters { real b; } model { y ~ normal(same(b + u), 1) T[0, ]; }"
    slope = model(rest, 3).log_density_gradient([-0.1])[1]
    np.testing.assert_allclose(slope, 1 - 3 * np.sqrt(2 / np.pi))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("if (b > 0.5 && b < 1.5) y ~ normal(b * u, 1); }", "y has size 3 and b . u has size 1"),
        ("target += y[1] + y[2 + 2 * (b > 1)]; }", r"y\[2 \+ 2 .*index 4 .*y has size 3"),
        ("} generated quantities { real z = S[1, 3 + (b > 1)]; }", "index 4 .*S has 3 columns"),
        ("} generated quantities { real z = y[1 + poisson_rng(1)]; }", "index .*y has size 3"),
    ],
)
def test_a_mistake_that_only_some_values_meet_stops_the_fit(rest, message):
    loaded = model("parameters { real b; } model { b ~ std_normal();\n" + rest, 1)
    with pytest.raises(StanVIError, match=f"line 9: .*{message}"):
        fit_quietly(loaded)


def test_a_mistake_that_the_engine_refuses_is_found_in_a_narrow_branch():
    code = """parameters { real b; vector[2] u; vector[3] v; }
        model { if (b > 0.5 && b < 0.6) target += u + v; }"""
    with pytest.raises(StanVIError, match=r"line 2: in u \+ v, u has size 2 and v has size 3"):
        stanvi.Model(code=code, engine="embedded")


@pytest.mark.parametrize(
    "expression",
    [
        *("X * w", "v' * X", "(v * w')[1]", "X[2]", "X[2 : , 2]", "X[g, 1]", "(X')[1]", "v[4 : 2]"),
        *("to_vector(X)", "append_row(v, 1)", "append_col(w', v')", "append_row(X, w')[ : , 1]"),
        *("rep_matrix(w', 3)[ : , 1]", "rep_matrix(w, 3)[1]", "rep_array(v, 2)[1]", "row(X, 1)"),
        *("col(X, 1)", "rows_dot_self(X)", "columns_dot_self(X)", "crossprod(X)[1]", "tail(v, 3)"),
        *("segment({v, v}, 1, 1)[1]", "sub_col(X, 1, 1, 3)", "block(X, 1, 1, 3, 1)[1]"),
        *("diag_pre_multiply(v, X)[1]", "quad_form(X * X', X)[1]", "to_matrix(v, 1, 5)[1]"),
        *("gp_exp_quad_cov({1., 2.}, {1., 2., 3.}, 1, 1)[1]", "append_array(g, g)", "2 ./ v"),
    ],
)
def test_the_size_that_a_guard_works_out_is_the_true_one(expression):
    code = """data {{ int n; }} transformed data {{ vector[5] v = ones_vector(5);
        vector[2] w = ones_vector(2); matrix[5, 2] X = v * w'; array[3] int g = {{1, 2, 1}}; }}
        generated quantities {{ real out = {}; }}"""
    counting = opened(stanvi.Model(code=code.format(f"size({expression})"), data={"n": 0}))
    size = int(counting.backend.constrain(np.zeros((1, 0)), 0)[0][0, 0])
    compared = code.format(f"normal_lpdf({expression} | zeros_vector(n), 1)")
    assert OPENING not in opened(stanvi.Model(code=compared, data={"n": size})).running.code
    with pytest.raises(StanVIError, match=f"has size {size} and zeros_vector.n. has size 11"):
        stanvi.Model(code=compared, data={"n": 11})


def test_what_the_declarations_prove_costs_nothing():
    code = """functions {
        vector scaled(vector x, real s) { int n = rows(x); vector[n] z = s * x; return z; }
        real f_lpdf(vector y, vector m) { return normal_lpdf(y | m, 1); } }
      data { int N, J; array[J] int n; vector[N] y, x; }
      parameters { real b; }
      model { int at = 1; y ~ f(scaled(x, b)); y[2 : ] ~ normal(b * y[ : N - 1], 1);
        for (j in 1 : J) { segment(y, at, n[j]) ~ normal(b * x[at : at + n[j] - 1], 1);
          at += n[j]; } }"""
    data = {"N": 3, "J": 2, "n": [1, 2], "y": [1, 2, 3], "x": [1, 1, 1]}
    assert OPENING not in opened(stanvi.Model(code=code, data=data)).running.code


def test_ragged_sizes_are_proved_from_the_data_or_named_where_they_are_wrong():
    code = """data { array[3] int first, last, count; vector[6] y; } parameters { real b; }
      model { for (j in 1 : 3) y[first[j] : last[j]] ~ normal(rep_vector(b, count[j]), 1); }"""
    data = {"first": [1, 2, 4], "last": [1, 3, 6], "count": [1, 2, 3], "y": np.ones(6)}
    assert OPENING not in opened(stanvi.Model(code=code, data=data)).running.code
    with pytest.raises(StanVIError, match=r"line 2: .* has size 3 and rep_vector.* has size 1"):
        stanvi.Model(code=code, data=data | {"count": [1, 2, 1]})


SAME_VALUE = """data { int N, J; vector[N] x, y; } parameters { vector[3] b; }
transformed parameters { vector[J] base = rep_vector(0, J);
  for (j in 1 : J) base[j] = sum(b[1 : 2]); }
model { b ~ normal([1, 2, 0]', 1); y[1 : J] ~ normal(base, 1); y ~ normal(b[3] * x, 1); """


def rows(count):
    x = np.random.default_rng(0).normal(size=count)
    y = x + np.random.default_rng(1).normal(size=count)
    y[:40] = 3
    return {"N": count, "J": 40, "x": x, "y": y}


def test_a_loop_that_the_engine_joins_wrongly_is_right_on_large_data():
    fit = fit_quietly(stanvi.Model(code=SAME_VALUE + "}", data=rows(100_001)))
    assert fit.stan_variable("base")[:, 0].std() == pytest.approx((0.5 + 40) ** -0.5, rel=0.05)


@pytest.mark.parametrize("rejecting", ["b[1] < 1.5", "b[1] < 9"])
def test_and_where_the_first_points_or_all_of_them_are_rejected(rejecting):
    code = SAME_VALUE + f'if ({rejecting}) reject("low"); }}'
    slopes = stanvi.Model(code=code, data=rows(50)).log_density_gradient([10.0, 2.0, 0.0])[1]
    assert slopes[1] == pytest.approx(40 * (3 - 12))


def test_the_two_copies_are_never_in_memory_together(monkeypatch):
    freed, finalise, interpreted = [], joining.bridgestan.StanModel.__del__, joining.interpreted
    monkeypatch.setattr(
        joining.bridgestan.StanModel, "__del__", lambda model: freed.append(finalise(model))
    )
    counts = []
    monkeypatch.setattr(
        joining, "interpreted", lambda *given: counts.append(len(freed)) or interpreted(*given)
    )
    stanvi.Model(code="parameters { vector[3] b; } model { for (k in 1 : 3) target += -b[k]^2; }")
    assert counts[0] >= 1
