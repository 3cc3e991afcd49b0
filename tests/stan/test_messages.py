"""Mistakes that the engine would pass over or blame on something else."""

import numpy as np
import pandas as pd
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.cli import main
from tests.support import fit_quietly

SIZES = "data { vector[3] y; vector[1] u; array[1] int g; int M; } parameters { real b; }"
SIZES_DATA = {"y": [1, 2, 3], "u": [1], "g": [2], "M": 1}
LINE = """data { int N; vector[N] x, y; } parameters { real a, b; }
model { y ~ normal(a + b * x, 1); }"""


@pytest.fixture(autouse=True)
def no_toolchain(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))


@pytest.mark.parametrize(
    "rest",
    [
        "model {\n y ~ normal(b * u, 1); }",
        "model {\n if (M) y ~ normal(b, u) T[-9, ]; }",
        "model {\n target += student_t_lpdf(u | 3, b * y, 1); }",
        "model { vector[M] mu; mu[1] = b;\n y ~ cauchy(mu, 1); }",
        "model {\n y ~ normal(b * y[g], 1); }",
        "model {\n y ~ normal(b * y[1 : M], 1); }",
        "generated quantities {\n real p = normal_lcdf(y | b * u, 1); }",
        "model {\n y ~ normal_id_glm(rep_matrix(y, 2), u, [b, b]', 1); }",
        "model {\n u ~ normal_id_glm(rep_matrix(y, 2), b, [b, b]', 1); }",
        "model {\n target += poisson_log_glm_lpmf({1, 2, 3} | rep_matrix(y, 2), u, [b, b]'); }",
        "model {\n g[{1, 1, 1}] ~ binomial_logit_glm({2, 2, 2}, rep_matrix(y, 2), u, [b, b]'); }",
        "model {\n target += ordered_probit_lpmf({1, 2, 1} | b * u, y); }",
        "model {\n target += sum(fma(y, y, b * u)); }",
    ],
)
def test_a_vector_of_length_one_is_not_a_number(rest):
    with pytest.raises(
        StanVIError, match=r"line 2: in \w+, .* has (size )?[13].* has (size )?[13]"
    ):
        stanvi.Model(code=SIZES + rest, data=SIZES_DATA)


GLM = """data {{ int N, K, n_y, n_trials, n_alpha, n_beta, n_classes;
  matrix[N, K] X; array[n_y] int y; array[n_trials] int trials; }}
parameters {{ real m; vector[n_beta] beta; matrix[n_beta, 4] B; vector[n_classes] A;
  ordered[2] c; }}
transformed parameters {{ vector[n_alpha] alpha = rep_vector(m, n_alpha); }}
{} }}"""
GLMS = {  # with the sizes that each must match
    "model { y ~ bernoulli_logit_glm(X, alpha, beta);": "y alpha beta",
    "model { target += poisson_log_glm_lpmf(y | X, alpha, beta);": "y alpha beta",
    "model { y ~ binomial_logit_glm(trials, X, alpha, beta);": "y trials alpha beta",
    "model { if (m > 1) y ~ binomial_logit_glm(trials, X, 2 * alpha, 2 * beta);": "alpha beta",
    "model { y ~ neg_binomial_2_log_glm(X, alpha, beta, 2);": "y alpha beta",
    "model { y ~ ordered_logistic_glm(X, beta, c);": "y beta",
    "model { y ~ categorical_logit_glm(X, A, B);": "y classes beta",
    "model { alpha ~ normal_id_glm(X, m, beta, 2);": "alpha beta",
    "generated quantities { int z = sum(bernoulli_logit_glm_rng(X, alpha, beta));": "alpha beta",
}


def glm(rest, rows=5, **changes):
    sizes = dict(y=rows, trials=rows, alpha=rows, beta=3, classes=4)
    data = {f"n_{name}": size + changes.get(name, 0) for name, size in sizes.items()}
    data |= dict(N=rows, K=3, X=np.full((rows, 3), 0.1), y=np.ones(data["n_y"], dtype=int))
    return stanvi.Model(code=GLM.format(rest), data=data | {"trials": [3] * data["n_trials"]})


@pytest.mark.parametrize("rest", GLMS)
def test_the_sizes_in_a_glm_must_match(rest):
    assert glm(rest).dimension == 22
    for name in GLMS[rest].split():
        for change in (-1, 1):
            right = {"beta": 3, "classes": 4}.get(name, 5)
            either = f"(?=.* {right}\\b)(?=.* {right + change}\\b)"
            with pytest.raises(StanVIError, match=rf"line 6: in \w+_glm\w*,{either}.*must match"):
                glm(rest, **{name: change})


def test_too_few_coefficients_are_refused_in_large_data_too():
    with pytest.raises(StanVIError, match="X has 3 columns and beta has size 2"):
        glm("model { y ~ binomial_logit_glm(trials, X, m, beta);", 70_000, beta=-1)


@pytest.mark.parametrize("call", ["poisson_log_glm(", "binomial_logit_glm(trials, "])
def test_a_glms_wrong_size_in_a_narrow_branch_is_a_mistake_and_no_rejection(call):
    rest = f"""model {{ m ~ std_normal(); beta ~ std_normal(); to_vector(B) ~ std_normal();
        A ~ std_normal(); c ~ std_normal(); if (m > 0.5 && m < 1.5) y ~ {call}X, m, beta);"""
    with pytest.raises(StanVIError, match=r"line 7: .*X has 3 columns and beta has size 2"):
        fit_quietly(glm(rest, beta=-1))


SCALED = """functions {{ matrix f(vector tau, matrix L) {{ return diag_pre_multiply(tau, L); }} }}
data {{ int K; }} parameters {{ vector<lower=0>[K] tau; cholesky_factor_corr[3] L; }}
model {{ target += sum({}); }}"""


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("diag_pre_multiply(tau, L)", "line 3: .*, tau has size 2 and L has 3 rows"),
        ("diag_post_multiply(L, tau')", "line 3: .*, L has 3 columns and tau' has size 2"),
        ("quad_form_diag(L * L', tau)", "line 3: .* has 3 (rows|columns) and tau has size 2"),
        ("[weibull_lccdf(tau | 2, L[3] + 2)]", "line 3: .*, tau has size 2 and L.* has size 3"),
        ("f(tau, L)", "line 1: in diag_pre_multiply, tau has size 2 and L has 3 rows"),
    ],
)
def test_sizes_must_match_where_the_engine_would_take_any(call, message):
    assert stanvi.Model(code=SCALED.format(call), data={"K": 3}).dimension == 6
    with pytest.raises(StanVIError, match=message):
        stanvi.Model(code=SCALED.format(call), data={"K": 2})


def test_but_its_element_is_and_two_of_that_length_match():
    code = SIZES + "model { y ~ normal(b * u[1], 1); u ~ normal(b * y[g], 1e9); }"
    fit = stanvi.fit(stanvi.Model(code=code, data=SIZES_DATA), seed=1)
    assert fit.stan_variable("b").mean() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("code", "data", "message"),
    [
        (LINE, {"N": 3, "x": [1, 2, 3], "y": [1, np.nan, 3]}, r"^the data have nan at \[2\] in y"),
        (
            "data { array[3] int g; } parameters { vector[2] a; } model { a[g] ~ std_normal(); }",
            {"g": [1, 3, 2]},
            r"line 1: in a\[g\], index 3 .* a has size 2, where g has 3 at \[2\]",
        ),
        (
            "data { array[2, 2] int<upper=3> k; } parameters { real a; }",
            {"k": [[1, 2], [5, 7]]},
            r"k must be at most 3, but has 5 at \[2,1\], and 1 more",
        ),
        (
            "data { real U; } parameters { real a, s; } "
            "model { a ~ std_normal(); 1 ~ normal(0, exp(s)) T[0, U]; }",
            {"U": np.inf},
            "log density is finite, but its gradient in s is not.*inf in U",
        ),
        (
            "data { vector[2] x; } parameters { real a; } generated quantities { real z;\n"
            "for (n in 1 : 2) z = x[n] + x[n + 1]; }",
            {"x": [1, 2]},
            r"line 2: in x\[n \+ 1\], index 3 \(n \+ 1\) is out of range: x has size 2",
        ),
        (
            "parameters { sum_to_zero_vector[0] z; }",
            {},
            "sum_to_zero_vector z can't have a size of 0",
        ),
        (
            "parameters { real x; } model { int k = 1 + (x > 0); target += sum([1, 2][ : k]); }",
            {},
            "a slice or a size that depends on a parameter.*native engine",
        ),
        (
            "data { array[1] tuple(real, int) d; } parameters { real x; }",
            {"d": [(1.0, 2)]},
            "tuple variable, d.*native engine",
        ),
        ("parameters { real x; } model { target += determinant([[x]]); }", {}, "calls determinant"),
    ],
    ids=range(9),
)
def test_the_message_names_the_cause(code, data, message):
    with pytest.raises(StanVIError, match=message):
        fit_quietly(stanvi.Model(code=code, data=data))


def test_a_number_may_come_in_a_list_as_r_writes_it():
    code = "data { int N; matrix[N, 2] X; } parameters { real a; } model { a ~ normal(sum(X), 1); }"
    fit = stanvi.fit(stanvi.Model(code=code, data={"N": [4], "X": np.ones((4, 2))}), seed=1)
    assert fit.stan_variable("a").mean() == pytest.approx(8, abs=0.1)
    with pytest.raises(StanVIError, match="N should be a single number"):
        stanvi.Model(code=code, data={"N": [4, 4], "X": np.ones((4, 2))})


def test_unsupported_generated_quantities_can_be_left_out_as_the_message_says(tmp_path, capsys):
    code = """parameters { real x; } model { x ~ normal(3, 1); }
        generated quantities { real d = determinant([[x]]); real twice = 2 * x; }"""
    (file := tmp_path / "m.stan").write_text(code)
    with pytest.raises(StanVIError, match=r"determinant.*generated_quantities=False.*variables="):
        stanvi.Model(file)
    assert list(stanvi.fit(stanvi.Model(file, generated_quantities=False)).stan_variables()) == [
        "x"
    ]
    result = stanvi.fit(file, variables=["x", "twice"], seed=1).refine(exact=True, seed=1)
    assert result.stan_variable("twice").mean() == pytest.approx(6, abs=0.2)
    assert main(["fit", str(file), "--variables", "twice"]) == 0
    assert "twice" in capsys.readouterr().out


@pytest.mark.parametrize("form", ["frame", "csv", "semicolons", "excel"])
def test_a_table_is_data_and_its_length_follows(form, tmp_path):
    x = np.linspace(-1, 1, 41)
    table = pd.DataFrame({"name": "n/a", "y": 1 + 2 * x, "x": x})
    data = table if form == "frame" else tmp_path / ("d.xlsx" if form == "excel" else "d.csv")
    if form == "excel":
        table.to_excel(data)
    elif form != "frame":
        table.to_csv(data, **{"sep": ";", "decimal": ","} if form == "semicolons" else {})
    fit = stanvi.fit(stanvi.Model(code=LINE, data=data), seed=1)
    np.testing.assert_allclose(fit.summary()["mean"], [1, 2], atol=0.03)


@pytest.mark.parametrize(
    "text",
    ["y\n1\n5\n", ",y\n0,1\n1,5\n", '"","y"\n"a",1\n"b",5\n', "y,\n1,0\n5,1\n", "y\na,1\nb,5\n"],
)
def test_a_table_of_one_column_with_or_without_row_names(text, tmp_path):
    (file := tmp_path / "d.csv").write_text(text)
    code = "data { int N; vector[N] y; } parameters { real a; } model { y ~ normal(a, 0.1); }"
    fit = stanvi.fit(stanvi.Model(code=code, data=file), seed=1)
    assert fit.stan_variable("a").mean() == pytest.approx(3, abs=0.01)


def test_a_tables_faults_are_named(tmp_path):
    with pytest.raises(StanVIError, match=r"variable x is missing.*'X'"):
        stanvi.Model(code=LINE, data=pd.DataFrame({"X": [1, 2], "Y": [1, 2]}))
    (file := tmp_path / "d.csv").write_text("x,y\n1,2\n2,two\n")
    with pytest.raises(StanVIError, match="line 3: y is 'two'"):
        stanvi.Model(code=LINE, data=file)
    with pytest.raises(StanVIError, match=r"variable y is missing.*'Y'"):
        stanvi.Model(code=LINE, data=pd.DataFrame({"x": [1, 2], "Y": [1, 2]}))
    code = "data { int N, J; array[N] int<upper=J> y; } parameters { real a; }"
    file.write_text("y,J\n1,3\n2,3\n")
    assert stanvi.Model(code=code, data=file).dimension == 1
    file.write_text("y,J\n1,3\n2,4\n")
    with pytest.raises(StanVIError, match="J should be a single number"):
        stanvi.Model(code=code, data=file)
