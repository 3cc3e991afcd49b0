"""What stanvi adds to the embedded engine, each against SciPy or a formula."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats

import stanvi
from stanvi import StanVIError
from stanvi.stan.language.tree import Call, found_in
from stanvi.stan.model import opened
from tests.support import fit_quietly

DRAWS = 3000
S = np.array([[2, 0.6], [0.6, 1]])
A = np.array([[0.3, -1.2], [0.7, 0.4], [1.5, 0.1]])
GAMMA, RHO = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.6, 0.4])
DATA = """data { matrix[2, 2] S, Gamma; matrix[3, 2] A; vector[2] rho; array[3] vector[2] P; }"""
VALUES = {"S": S, "A": A, "Gamma": GAMMA, "rho": RHO, "P": A}
SETUP = DATA + "parameters { real x; }"


def drawn(declaration, count=DRAWS):
    code = f"{SETUP} model {{ x ~ std_normal(); }} generated quantities {{ {declaration}; }}"
    fit = stanvi.fit(stanvi.Model(code=code, data=VALUES), seed=1, draws=count)
    return fit.stan_variable("y")


def follows(draws, exact):
    if hasattr(exact, "pmf"):
        values = np.arange(draws.min(), min(draws.max(), 200) + 1)
        return np.abs((draws[:, None] <= values).mean(axis=0) - exact.cdf(values)).max() < 0.035
    return stats.kstest(draws, exact.cdf).statistic < 0.035


UNIVARIATE = {
    "beta_neg_binomial_rng(3, 6, 2)": stats.betanbinom(3, 6, 2),
    "beta_proportion_rng(0.3, 5)": stats.beta(1.5, 3.5),
    "discrete_range_rng(-2, 4)": stats.randint(-2, 5),
    "exp_mod_normal_rng(1, 2, 0.25)": stats.exponnorm(2, 1, 2),
    "frechet_rng(3, 2)": stats.invweibull(3, scale=2),
    "hypergeometric_rng(6, 5, 9)": stats.hypergeom(14, 5, 6),
    "inv_chi_square_rng(5)": stats.invgamma(2.5, scale=0.5),
    "loglogistic_rng(2, 3)": stats.fisk(3, scale=2),
    "neg_binomial_rng(3, 0.5)": stats.nbinom(3, 1 / 3),
    "pareto_rng(2, 3)": stats.pareto(3, scale=2),
    "pareto_type_2_rng(1, 2, 3)": stats.lomax(3, 1, 2),
    "rayleigh_rng(2)": stats.rayleigh(scale=2),
    "scaled_inv_chi_square_rng(5, 2)": stats.invgamma(2.5, scale=10),
    "skew_double_exponential_rng(1, 2, 0.2)": stats.laplace_asymmetric(0.5, 1, 2.5),
    "skew_normal_rng(1, 2, -3)": stats.skewnorm(-3, 1, 2),
    "von_mises_rng(1, 2)": stats.vonmises(2, 1),
    "von_mises_rng(1, 0)": stats.uniform(1 - np.pi, 2 * np.pi),
    "yule_simon_rng(2)": stats.yulesimon(2),
    "ordered_logistic_rng(0.5, [-1, 1]')": stats.rv_discrete(
        values=([1, 2, 3], np.diff(special.expit([-np.inf, -1.5, 0.5, np.inf])))
    ),
    "ordered_probit_rng(0.5, [-1, 1]')": stats.rv_discrete(
        values=([1, 2, 3], np.diff(special.ndtr([-np.inf, -1.5, 0.5, np.inf])))
    ),
    "pareto_rng({1, 2}, [5, 3]')[2]": stats.pareto(3, scale=2),
    "discrete_range_rng(1, {3, 7})[2]": stats.randint(1, 8),
    "bernoulli_logit_glm_rng(A, [0, 0, -1]', rho)[3]": stats.bernoulli(special.expit(-0.06)),
    "multinomial_rng([0.2, 0.5, 0.3]', 9)[2]": stats.binom(9, 0.5),
    "multinomial_rng([0.2, 0.8, 0]', 9)[2]": stats.binom(9, 0.8),
    "multinomial_logit_rng(log([2, 5, 3]'), 9)[3]": stats.binom(9, 0.3),
    "dirichlet_multinomial_rng([1, 2, 3]', 9)[2]": stats.betabinom(9, 2, 4),
    "sum(multi_student_t_rng(4, rho, S))": stats.t(4, 1, S.sum() ** 0.5),
    "multi_student_t_rng(4, P, S)[3, 1]": stats.t(4, 1.5, 2**0.5),
    "sum(multi_student_t_cholesky_rng(4, rho', cholesky_decompose(S)))": stats.t(
        4, 1, S.sum() ** 0.5
    ),
    "lkj_corr_rng(4, 1.5)[4, 3]": stats.beta(2.5, 2.5, -1, 2),
    "lkj_corr_cholesky_rng(4, 1.5)[2, 1]": stats.beta(2.5, 2.5, -1, 2),
    "sum(wishart_rng(5, S))": stats.chi2(5, scale=S.sum()),
    "dot_self(wishart_cholesky_rng(5, cholesky_decompose(S))[2])": stats.chi2(5),
    "inv_wishart_rng(6, S)[2, 2]": stats.invgamma(2.5, scale=0.5),
    "dot_self(inv_wishart_cholesky_rng(6, cholesky_decompose(S))[1])": stats.invgamma(2.5),
}


@pytest.mark.parametrize("call", UNIVARIATE)
def test_random_numbers(call):
    assert follows(drawn(f"real y = {call}"), UNIVARIATE[call])


def paths():
    """Each path of the hidden states, with its joint density with the data."""
    for path in itertools.product(range(2), repeat=3):
        steps = GAMMA[path[0], path[1]] * GAMMA[path[1], path[2]]
        yield np.array(path), RHO[path[0]] * steps * np.exp(A[range(3), path].sum())


def test_hidden_states_are_drawn_jointly():
    states = drawn("array[3] int y = hmm_latent_rng(A', Gamma, rho)") - 1
    total = sum(density for _, density in paths())
    for path, density in paths():
        assert (states == path).all(axis=1).mean() == pytest.approx(density / total, abs=0.03)


def dlm(noise):
    """The three observations of two series are jointly normal."""
    powers = [np.linalg.matrix_power(GAMMA, k) for k in range(4)]
    loadings = np.block(
        [[S.T @ powers[t - k] if k <= t else 0 * S for k in range(4)] for t in (1, 2, 3)]
    )
    covariance = loadings @ np.kron(np.eye(4), S) @ loadings.T + np.kron(np.eye(3), noise)
    return stats.multivariate_normal(loadings[:, :2] @ RHO, covariance).logpdf(A.ravel())


R, R1 = np.linalg.norm((A[:, None] - A) / [1, 2], axis=2), np.abs(A[:, :1] - A[:, 1])
FORMULAS = {
    "int_step(rho[1]) + 2 * int_step(0) + 4 * int_step(-1)": 1,
    "modulus(7, 3)": 1,
    "inc_beta(2, 3, rho[1])": special.betainc(2, 3, 0.6),
    "log_mix(rho, [1, 2])": np.log(RHO @ np.exp([1, 2])),
    "log_mix({0.6, 0.4}, P) + log_mix(0.5, 0, 0)": np.log(np.exp(A) @ RHO).sum(),
    "quantile(A[ : , 1], 0.3)": np.quantile(A[:, 0], 0.3),
    "quantile({3.0, 1, 2, 9}, {0.5, 1})": [2.5, 9],
    "[norm1(A[1]), norm2(rho), distance(rho, A[1])]": [1.5, 0.52**0.5, 2.65**0.5],
    "[trace(S), trace_quad_form(S, A'), trace_gen_quad_form(S, S, Gamma)]": [
        3,
        np.trace(A @ S @ A.T),
        np.trace(S @ GAMMA.T @ S @ GAMMA),
    ],
    "log_determinant_spd(S)": np.linalg.slogdet(S)[1],
    "chol2inv(cholesky_decompose(S))": np.linalg.inv(S),
    "symmetrize_from_lower_tri(Gamma)": [[0.8, 0.3], [0.3, 0.7]],
    "sub_row(A', 2, 2, 2)": A[1:, 1],
    "matrix_power(Gamma, 3)": GAMMA @ GAMMA @ GAMMA,
    "matrix_exp_multiply(Gamma, S)": linalg.expm(GAMMA) @ S,
    "scale_matrix_exp_multiply(2, Gamma, S)": linalg.expm(2 * GAMMA) @ S,
    "csr_matrix_times_vector(3, 2, [1, 2, 3]', {1, 2, 2}, {1, 3, 3, 4}, rho)": [1.4, 0, 1.2],
    "csr_to_dense_matrix(2, 2, rho, {2, 1}, {1, 2, 3})": [[0, 0.6], [0.4, 0]],
    "qr_thin_R(A)": linalg.cholesky(A.T @ A),
    "qr_thin_Q(A)": A @ np.linalg.inv(linalg.cholesky(A.T @ A)),
    "hmm_marginal(A', Gamma, rho)": np.log(sum(density for _, density in paths())),
    "hmm_hidden_state_prob(A', Gamma, rho)[2]": sum(p * d for p, d in paths())
    / sum(d for _, d in paths()),
    "gaussian_dlm_obs_lpdf(A' | S, Gamma, S, S, rho, S)": dlm(S),
    "gaussian_dlm_obs_lpdf(A' | S, Gamma, rho, S, rho, S)": dlm(np.diag(RHO)),
    "gp_exp_quad_cov(P, 2, {1, 2})": 4 * np.exp(-(R**2) / 2),
    "gp_exp_quad_cov(P[ : , 1], P[ : , 2], 2, 3)": 4 * np.exp(-(R1**2) / 18),
    "gp_matern32_cov(P, P, 2, 1e9)": np.full((3, 3), 4),
    "gp_exponential_cov(P, P, 2, {1, 2})": 4 * np.exp(-R),
    "gp_matern32_cov(P, 2, {1, 2})": 4 * (1 + 3**0.5 * R) * np.exp(-(3**0.5) * R),
    "gp_matern52_cov(P, 2, {1, 2})": 4 * (1 + 5**0.5 * R + 5 * R**2 / 3) * np.exp(-(5**0.5) * R),
    "gp_periodic_cov(P[ : , 1], P[ : , 2], 2, 3, 1.5)": 4
    * np.exp(-2 * np.sin(np.pi * R1 / 1.5) ** 2 / 9),
    "gp_dot_prod_cov(P, 2)": 4 + A @ A.T,
    "student_t_lccdf(P[ : , 1] | 3, A[ : , 2], 2)": stats.t.logsf(A[:, 0], 3, A[:, 1], 2).sum(),
    "student_t_lccdf(norm1(rho) | 3, {1, 2}, rho)": stats.t.logsf(1, 3, [1, 2], RHO).sum(),
}


@pytest.mark.parametrize("call", FORMULAS)
def test_functions_in_transformed_data_and_generated_quantities(call):
    exact = np.asarray(FORMULAS[call], dtype=float)
    kind = "real" if not exact.ndim else f"vector[{exact.size}]"
    value = f"to_vector({call})" if exact.ndim else call
    code = f"""{DATA} transformed data {{ {kind} early = {value}; }} parameters {{ real x; }}
        generated quantities {{ {kind} a = early; {kind} b = {value}; }}"""
    rows, failures = opened(stanvi.Model(code=code, data=VALUES)).backend.constrain(
        np.ones((1, 1)), 1
    )
    np.testing.assert_allclose(rows[0, 1:], np.tile(exact.ravel("F"), 2), atol=1e-10)
    assert not failures


def test_to_int_of_a_draw():
    x, y = drawn("array[2] real y = {1000 * x, to_int(1000 * x)}", 50).T
    np.testing.assert_array_equal(y, np.trunc(x))


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("log_mix([x, 1 - x], x * rho)", np.log([0.5, 0.5] @ np.exp(RHO / 2))),
        ("hmm_marginal(2 * x * A', Gamma, rho)", FORMULAS["hmm_marginal(A', Gamma, rho)"]),
        ("gaussian_dlm_obs_lupdf(A' | S, Gamma, 2 * x * S, S, rho, S)", dlm(S)),
        ("sum(gp_exponential_cov(P, 4 * x, {2 * x, 2}))", 4 * np.exp(-R).sum()),
        ("sum(gp_exponential_cov({2 * x * P[1], P[2], P[3]}, 2, {1, 2}))", 4 * np.exp(-R).sum()),
        ("sum(gp_exp_quad_cov({x, 1}, {2 * x}, 1, x))", 1 + np.exp(-0.5)),
        ("sum(gp_dot_prod_cov({x * rho}, P, 1))", 3 + (A @ RHO).sum() / 2),
        ("prod({x, 3}) + prod(x * S) + prod(x * rho) + prod({2, 3}) + prod(S[1])", 8.805),
        ("student_t_lccdf(rho | 3, 0, 1) < -2 ? x : 0", 0.5),
    ],
)
def test_densities_and_their_gradients(term, exact):
    model = stanvi.Model(code=f"{SETUP} model {{ target += {term}; }}", data=VALUES)
    values, gradients = opened(model).backend.log_density_gradient(0.5 + np.c_[[0, -1e-6, 1e-6]])
    assert values[0] == pytest.approx(exact)
    assert gradients[0, 0] == pytest.approx((values[2] - values[1]) / 2e-6, rel=1e-5)


def test_a_programs_own_overload_is_left_as_it_is():
    own = "functions { real student_t_lccdf(real y, real nu) { return y - nu; } }"
    code = f"{own} parameters {{ real x; }} model {{ target += student_t_lccdf(x | 3); }}"
    assert opened(stanvi.Model(code=code)).backend.log_density(np.ones((1, 1))) == -2


def test_jacobian_statements_in_a_block_and_in_a_function():
    code = """
        functions { vector positive_jacobian(vector x) { jacobian += x; return exp(x); } }
        parameters { real a; vector[2] b; }
        transformed parameters {
          real s = exp(a);
          vector[2] t = positive_jacobian(b);
          if (rows(b) > 1) jacobian += a + 2000; else jacobian += 0;
        }
        model { s ~ gamma(5, 1); t ~ gamma(9, 2); }"""
    model = stanvi.Model(code=code)
    for result in (stanvi.fit(model, seed=1), stanvi.nuts(model, seed=1, sampler="embedded")):
        assert follows(result.stan_variable("s"), stats.gamma(5))
        assert follows(result.stan_variable("t")[:, 1], stats.gamma(9, scale=0.5))


def test_a_rare_branch_is_supplied_too_and_bad_arguments_fail():
    assert set(drawn("real y = 0; if (x > 2.5) y = discrete_range_rng(1, 2)")) == {0, 1, 2}
    with pytest.warns(stanvi.StanVIWarning, match="Generated quantities failed.*must be positive"):
        assert np.isnan(drawn("real y = pareto_rng(x, 1)")).mean() == pytest.approx(0.5, abs=0.05)


def test_fatal_error_stops_the_fit_only_if_it_is_reached():
    code = 'parameters { real x; } model { x ~ std_normal(); if (x > %d) fatal_error("x = ", x); }'
    assert stanvi.fit(stanvi.Model(code=code % 50), seed=1).diagnostics.verdict == "good"
    with pytest.raises(StanVIError, match="called fatal_error: x = "):
        fit_quietly(stanvi.Model(code=code % 2))


def test_the_engines_own_version_is_used_where_it_is_right():
    code = f"""{SETUP} model {{ target += sum(gp_exp_quad_cov(P, 1, x)); }} generated quantities {{
        matrix[3, 3] K = gp_exp_quad_cov(P, P, 1, exp(x)); real y = normal_rng(x, 1); }}"""
    tree = opened(stanvi.Model(code=code, data=VALUES)).running.tree
    blocks = tree.block("model"), tree.block("generated quantities")
    called = [{call.name for call in found_in(Call, *block)} for block in blocks]
    assert "gp_exp_quad_cov" in called[0] - called[1]
    assert "normal_rng" in called[1]
