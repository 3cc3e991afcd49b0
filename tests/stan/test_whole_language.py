"""Ordinary programs that the embedded engine, left to itself, gets wrong or can't run."""

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.language import stanc
from stanvi.stan.language.program import Program
from stanvi.stan.language.tree import Block, found_in
from stanvi.stan.model import opened
from stanvi.stan.passes.flags.pruning import pruned
from tests.support import error, fit_quietly


def differences(model, points):
    """The log density at each point, less that at the first."""
    values = model.log_density(np.array(points, dtype=float))
    return values - values[0]


def test_a_truncated_prior_on_a_vector_leaves_its_location_alone():
    code = """parameters { real m; vector<lower=0>[8] s; }
        model { m ~ normal(1, 1); s ~ normal(m, 1) T[0, ]; }"""
    result = stanvi.sample(stanvi.Model(code=code), seed=1, threads=1, progress=False)
    assert error(result.stan_variable("m"), stats.norm(1, 1)) < 0.12


def test_data_truncated_at_an_unknown_point():
    y = stats.truncnorm.rvs(0, np.inf, size=100, random_state=1)
    code = """data { vector[100] y; } parameters { real L, mu; }
        model { y ~ normal(mu, 1.5) T[L, ]; }"""
    points = [(-0.01, 0.2), (-0.8, 0.2), (-0.1, -1), (y.min() + 0.01, 0)]  # the last is beyond y
    exact = np.array(
        [stats.truncnorm.logpdf(y, (L - mu) / 1.5, np.inf, mu, 1.5).sum() for L, mu in points]
    )
    model = stanvi.Model(code=code, data={"y": y})
    np.testing.assert_allclose(differences(model, points), exact - exact[0])


def test_counts_truncated_on_both_sides_include_both_bounds():
    code = "parameters { real a; } model { {2, 3, 5} ~ poisson(exp(a)) T[2, 5]; }"
    rates = stats.poisson(np.exp(points := np.array([[0.0], [1], [2]])))
    exact = (rates.logpmf([2, 3, 5]) - np.log(rates.cdf(5) - rates.cdf(1))).sum(axis=1)
    np.testing.assert_allclose(differences(stanvi.Model(code=code), points), exact - exact[0])


@pytest.mark.parametrize("censored", [[0, 0, 0], [0, 0, 1]])
def test_a_local_list_of_rows_may_be_empty(censored):
    code = """data { vector[3] y; array[3] int censored; } parameters { real mu; }
        model {
          array[sum(censored)] int rows_censored;
          int found = 0;
          for (i in 1 : 3) if (censored[i]) { found += 1; rows_censored[found] = i; }
          for (i in 1 : 3) if (!censored[i]) y[i] ~ normal(mu, 1);
          target += normal_lccdf(y[rows_censored] | mu, 1);
        }"""
    y, given = [1, 2, 3], stats.norm(points := np.array([[0.0], [2], [3.5]]))
    exact = np.where(censored, given.logsf(y), given.logpdf(y)).sum(axis=1)
    model = stanvi.Model(code=code, data=dict(y=y, censored=censored))
    np.testing.assert_allclose(differences(model, points), exact - exact[0])


@pytest.mark.parametrize("flag", ["int", "real"])
def test_a_call_in_a_branch_loads_in_a_program_too_large_to_inline(flag):
    code = f"""functions {{
          matrix tidy(matrix m) {{
            matrix[rows(m), cols(m)] o;
            for (i in 1 : rows(m)) for (j in 1 : cols(m)) o[i, j] = (m[i, j] + m[j, i]) / 2;
            return o;
          }}
          matrix twice(matrix m) {{ return tidy(tidy(m)); }}
          matrix often(matrix m) {{ return twice(twice(twice(twice(m)))); }}
        }}
        data {{ {flag} extra; }} parameters {{ real<lower=0> s; }}
        model {{
          matrix[2, 2] c = [[s, 0], [0, s]];
          if (extra > 0) {{ {"c = often(c);" * 150} }}
          if (s > 1e-8) c = quad_form_sym(tidy(c), identity_matrix(2));
          c[1, 1] ~ normal(3, 0.1);
        }}"""
    assert not stanc.is_inlined(code)
    result = fit_quietly(stanvi.Model(code=code, data={"extra": 0}, engine="embedded"))
    assert error(result.stan_variable("s"), stats.norm(3, 0.1)) < 0.1


def test_a_column_of_integers_leaves_the_outputs_on_the_engines_quick_path(monkeypatch):
    code = """functions {
          vector sums(array[] int least, real a) {
            vector[size(least)] out = zeros_vector(size(least));
            for (m in 1 : size(least)) for (n in least[m] : 5) out[m] += a * n;
            return out;
          }
        }
        data { array[3, 1] int least; } parameters { real a; }
        transformed parameters { vector[3] terms = sums(least[, 1], a); }"""
    model = stanvi.Model(code=code, data={"least": [[1], [4], [6]]})
    np.testing.assert_allclose(model.constrain([2.0])["terms"], [30, 18, 0])
    monkeypatch.setenv("STANLI_NO_INTERPRETER", "1")  # with which it refuses the slow one
    loaded = opened(model)
    assert interpreted(loaded.running, loaded.data).param_num(include_tp=True) == 4
    slow = """data { array[3, 1] int least; } generated quantities {
        real s = 0;
        { array[0] int l; l = least[, 1]; for (m in 1 : 3) for (n in 1 : l[m]) s += n; } }"""
    with pytest.raises(RuntimeError, match="interpreter"):
        interpreted(Program.from_code(slow, []), loaded.data)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("mistake", "message"),
    [("y ~ normal([b]', 1);", "must match in size"), ("target += y[1 + 3 * (b > 0)];", "index 4")],
)
def test_nuts_stops_at_a_mistake_in_a_branch(mistake, message, seed):
    code = f"""transformed data {{ vector[3] y = [1, 2, 3]'; }} parameters {{ real b; }}
        model {{ b ~ std_normal(); if (b > 0.5 && b < 1.5) {mistake} }}"""
    model = stanvi.Model(code=code)
    with pytest.raises(stanvi.StanVIError, match=f"line 2.*{message}"):
        stanvi.nuts(model, sampler="embedded", seed=seed, progress=False)


FORWARD = """data { int T; vector[T] y; } parameters { vector[2] mu; }
    model {
      matrix[2, 2] A = [[0.9, 0.1], [0.2, 0.8]];
      array[2] real terms;
      array[T, 2] real paths;
      for (k in 1 : 2) paths[1, k] = normal_lpdf(y[1] | mu[k], 1);
      for (t in 2 : T)
        for (k in 1 : 2) {
          for (j in 1 : 2) terms[j] = paths[t - 1, j] + log(A[j, k]) + normal_lpdf(y[t] | mu[k], 1);
          paths[t, k] = log_sum_exp(terms);
        }
      target += log_sum_exp(paths[T]);
    }"""


@pytest.mark.parametrize(("steps", "is_whole"), [(50, False), (5000, True)])
def test_a_long_forward_algorithm_is_run_step_by_step_and_rightly(steps, is_whole):
    y, mu = np.random.default_rng(0).normal(size=steps), np.array([-0.5, 0.7])
    weights, exact = np.ones(2), 0.0
    for value in y:
        weights = weights * stats.norm.pdf(value, mu)
        exact += np.log(weights.sum())
        weights = weights / weights.sum() @ [[0.9, 0.1], [0.2, 0.8]]
    model = stanvi.Model(code=FORWARD, data=dict(T=steps, y=y))
    assert model.log_density(mu) == pytest.approx(exact, rel=1e-10)
    assert ("break" in opened(model).running.code) == is_whole


@pytest.mark.parametrize(
    ("body", "is_whole"),
    [
        ("v[n] += m * v[n - 1];", True),
        ("s = s * m + v[n];", True),
        ("v[n] += m; target += v[n];", False),
        ("s += m * v[n];", False),
        ("s = m * v[n]; target += s;", False),
    ],
)
def test_only_steps_that_need_the_last_are_kept_from_being_joined(body, is_whole):
    code = (
        f"parameters {{ real m; }} model {{ vector[N] v; real s; for (n in 2 : N) {{ {body} }} }}"
    )
    tree = pruned(Program.from_code(f"data {{ int N; }} {code}", []).tree, {"N": np.array(10**6)})
    assert any(block.profile for block in found_in(Block, tree)) == is_whole


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (0, r"line 4, it needs an integer that a parameter decides \(`\(1 \+ \(x > 0\)\) ~"),
        (1, r"line 11, it needs an integer that a parameter decides \(`\(1 \+ \(m > 0\)\) ~"),
        (2, r"line 13, it has a tuple \(`target \+= \(m, 1\).1;`\)"),
    ],
)
def test_a_refusal_gives_the_construct_and_its_line_in_the_users_words(place, message):
    lines = [
        "(1 + (x > 0)) ~ poisson(exp(x));",
        "(1 + (m > 0)) ~ poisson(s);",
        "target += (m, 1).1;",
    ]
    code = """functions {{
          void count_lp(real x) {{
            target += x;
            {}
            target += -x ^ 2;
          }}
        }}
        parameters {{ real m; }}
        model {{
          real s = exp(m);
          {}
          count_lp(m);
          {}
          m ~ normal(0, s);
        }}""".format(*(line * (k == place) for k, line in enumerate(lines)))
    with pytest.raises(stanvi.StanVIError, match=message) as refusal:
        stanvi.Model(code=code, engine="embedded")
    assert "__" not in str(refusal.value)


@pytest.mark.parametrize(("last", "slope"), [(1, 0), (3, 80)])
def test_a_long_loop_over_a_slice_that_may_be_empty(last, slope):
    code = f"""parameters {{ real m; vector[3] v; }}
        model {{ for (n in 1 : 40) for (each in v[2 : {last}]) target += m; }}"""
    assert stanvi.Model(code=code).log_density_gradient(np.ones(4))[1][0] == slope
