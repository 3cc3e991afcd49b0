"""Programs that the engine would misread or refuse as written, each with its right value."""

import pickle
import warnings

import numpy as np
import pytest
import stanli

import stanvi
from benchmarks.differential import kept
from stanvi import StanVIError, StanVIWarning
from stanvi.stan.language import tree
from stanvi.stan.language.parsing import parse
from stanvi.stan.language.writing import written
from stanvi.stan.model import opened
from tests.support import ROOT, fit_quietly

FAULTS = ROOT / "tests/files/programs"


def slopes(code, data=None, at=0.5):
    backend = opened(stanvi.Model(code=code, data=data)).backend
    return backend.log_density_gradient(np.full((1, backend.dimension), at))[1][0]


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("void_return", {"mu": 2}),
        ("while_return", {"m": 2, "b": 2, "s": 1.2247, "p": 1.639}),
        ("continue_break", {"first": 2}),
        ("functions", {"middle": 2.5, "kernel": np.exp(-2)}),
    ],
)
def test_the_fit_and_nuts_have_the_right_means(name, means):
    data = FAULTS / f"{name}.json"
    model = stanvi.Model(FAULTS / f"{name}.stan", data if data.exists() else None)
    fit = stanvi.fit(model, seed=1)
    for result in (fit, stanvi.nuts(model, seed=1, start=fit, sampler="embedded")):
        found = {each: result.stan_variable(each).mean() for each in means}
        assert found == pytest.approx(means, rel=0.03)


def test_void_functions_that_are_not_inlined_and_no_notice_of_it(capfd):
    pad = "real f0(real x) { real y = x; if (y > 0) y += 1; else y -= 1; return y; }"
    for k in range(1, 8):
        f = f"f{k - 1}"
        pad += f"real f{k}(real x) {{ real y = {f}(x); y += {f}(y); y += {f}(y); return y; }}"
    large = f"""functions {{ void p_lp(vector x) {{ x ~ std_normal(); }} {pad} }}
        data {{ int flag; }}
        parameters {{ vector[2] x; }} model {{ p_lp(x); if (flag) target += f7(x[1]); }}"""
    recursive = """functions { void p_lp(vector x, int n) {
          if (n > 0) { x[n] ~ std_normal(); p_lp(x, n - 1); } } }
        parameters { vector[2] x; } model { p_lp(x, 2); }"""
    assert slopes(large, {"flag": 0}).tolist() == slopes(recursive).tolist() == [-0.5, -0.5]
    assert capfd.readouterr() == ("", "")
    stanli.stan_to_mir(large)
    assert "skipped O1" in capfd.readouterr().err  # so the program is large enough to show it


OUTDATED = """functions { real total(real[] a, int[,] k) { return fabs(sum(a)) * k[2, 1]; } }
data { int N; int<lower=0> k[N, 1]; vector[2] v[N]; }
parameters { real<lower=0> a[N]; }
model { real m[1] = {if_else(N > 1, v[2, 1], 0)};
  target += total(a, k) * m[1] + normal_cdf(0, 0, 1) * %s; }"""


def test_the_syntax_from_before_stan_2_33_runs_with_one_notice():
    data = {"N": 2, "k": [[1], [3]], "v": [[0, 0], [5, 0]]}
    with pytest.warns(StanVIWarning, match="Stan 2.33 removed") as caught:
        found = slopes(OUTDATED % "a[1]", data, at=0)
        assert len(caught) == 1
        model = stanvi.Model(code=OUTDATED % "0", data=data)
    assert found.tolist() == [16.5, 16]
    assert pickle.loads(pickle.dumps(model)).dimension == 2  # with no second notice
    with warnings.catch_warnings(action="ignore"), pytest.raises(StanVIError, match="line 5"):
        stanvi.Model(code=OUTDATED % "absent", data=data)


def test_a_function_named_before_jacobian_was_a_suffix_is_an_ordinary_one():
    code = """functions { real scale_jacobian(real x) { %s return 3 * x; } }
        parameters { real m; } model { target += scale_jacobian(m); }"""
    with pytest.warns(StanVIWarning, match="`_jacobian` at the end"):
        assert slopes(code % "") == 3
    with pytest.raises(StanVIError, match="jacobian adjustment can only"):
        stanvi.Model(code=code % "jacobian += x;")


def test_a_local_variable_may_have_a_name_that_stan_has_since_reserved():
    code = """functions { real width(real lower, real lower_1) { return lower_1 - 2 * lower; } }
        parameters { real<offset=0> %s; }
        model { real upper = 7 * %s; target += width(%s, upper); }"""
    with pytest.warns(StanVIWarning, match="`lower` as a variable's name"):
        assert slopes(code % (("m",) * 3)) == 5
        with pytest.raises(StanVIError, match='reserved keyword "offset"'):
            stanvi.Model(code=code % (("offset",) * 3))


def test_a_densitys_suffix_means_nothing_in_the_middle_of_a_name():
    code = """functions { real mix_lupmf_part(real x) { return 3 * x; } }
        parameters { real m; } model { target += mix_lupmf_part(m); }"""
    assert slopes(code) == 3


@pytest.mark.parametrize(
    "rest",
    [
        "transformed data { if (on) print(solved([1]')); } parameters { real m; } model { %s }",
        "parameters { real m; } model { %s if (on) target += solved([m]'); }",
    ],
)
def test_a_function_left_to_cpp_matters_only_if_it_is_reached(rest):
    code = "functions { vector solved(vector y); } data { int on; }" + rest % "m ~ std_normal();"
    assert slopes(code, {"on": 0}) == -0.5
    with pytest.raises(StanVIError, match="solved is declared but not defined"):
        fit_quietly(stanvi.Model(code=code, data={"on": 1}))


@pytest.mark.parametrize("empty", [{"k": [], "K": []}, {"k": np.zeros(0, int), "K": [[], []]}, {}])
def test_empty_integer_arrays(empty):
    code = """functions { real f(array[] int k, vector v) {
          real t = 0; for (i in k) t += v[i]; return t + size(k); } }
        data { int n; array[n] int k; array[2, n] int K; }
        transformed data { array[n + 1] int more = append_array(k, {2});
                           int none = sum(k) + sum(K[2]); }
        parameters { vector[2] v; }
        model { k ~ poisson(exp(v[1])); K[1] ~ bernoulli_logit(v[k]);
                target += sum(v[k]) + sum(v[K[2]]) + f(k, v) + sum(v[more]) + none * v[1]; }"""
    assert slopes(code, {"n": 0} | empty).tolist() == [0, 1]
    code = "data { array[0] int k; } parameters { vector[2] v; } model { k ~ poisson(exp(v)); }"
    with pytest.raises(StanVIError, match=r"k has size 0 and exp\(v\) has size 2"):
        slopes(code, empty)


def test_a_sum_of_hundreds_of_terms_and_a_long_chain_of_branches():
    chain = " else ".join(f"if (k == {k}) target += {k} * m;" for k in range(100))
    total = " + ".join(["m"] * 240)
    code = f"data {{ int k; }} parameters {{ real m; }} model {{ {chain} target += {total}; }}"
    assert slopes(code, {"k": 99}) == 339


def test_a_variable_may_have_the_name_of_a_function():
    code = """functions { vector PHI(int n) { return rep_vector(3, n); }
                          vector made() { return PHI(2); }
                          real f(vector v, real m) { return sum(v) * m; } }
        transformed data { vector[2] PHI = made(); }
        parameters { real m; } model { target += f(PHI, m); }"""
    assert slopes(code) == 6


def test_integers_with_three_indices_as_indices_and_bounds():
    code = """data { array[2, 1, 2] int c; } parameters { vector[2] v; }
        model { array[2, 1, 2] int d = c; d[1, 1, 1] = 2;
                for (k in 1 : c[2][1][2]) target += v[c[1, 1, k]] + 10 * v[d[1, 1, k]]; }"""
    assert slopes(code, {"c": [[[1, 2]], [[1, 2]]]}).tolist() == [1, 21]


def test_chained_indices_are_joined_only_where_that_means_the_same():
    code = """transformed data { array[2] int back = {2, 1}; }
        parameters { array[2] matrix[2, 2] a; }
        model { target += a[1][2, 1] + 10 * a[back][1][1][2] + 100 * a[2 : 2][1, 2, 2]; }"""
    assert slopes(code).tolist() == [0, 1, 0, 0, 0, 0, 10, 100]
    assert "a[1, 2, 1]" in opened(stanvi.Model(code=code)).running.code


@pytest.mark.parametrize(
    "expression",
    ["-a ^ -b ^ c", "(-a) ^ b", "(a ^ b) ^ c", "a - (b - c)", "a / (b * c)", "- -a", "!(a < b) + 1",
     "(a < b ? a : b) + (a > 0 ? 1 : b > 0 ? 2 : 3)", "(v')[1] * (v' * v)", "1e-1 + 2. * .5 + 1_0",
     "7 %/% 2 * 3 + 7 %/% (2 * 3) + 7 % 4 * 2", "(a > 0 || b > 0) && c > 0",
     "sum(v .^ 2 ./ (v .* v))"],
)  # fmt: skip
def test_an_expression_is_written_out_as_stan_reads_it(expression):
    code = f"parameters {{ real a, b, c; vector[2] v; }} model {{ target += {expression}; }}"
    assert stanli.stan_to_mir(written(parse(code))) == stanli.stan_to_mir(code)


@pytest.mark.parametrize("name", kept.written())
def test_a_program_is_written_out_with_each_statement_on_its_line(name):
    def lines(code):
        return [
            (type(own), own.line)
            for own in tree.walk(parse(code))
            if isinstance(own, tree.Statement)
        ]

    code = kept.written()[name].code
    again = written(parse(code))
    assert [own for own in lines(again) if own[0] is not tree.Block] == [
        own for own in lines(code) if own[0] is not tree.Block
    ]
    assert written(parse(again)) == again
