"""The evidence against closed forms and quadrature, and what is said of the priors."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanvi
from stanvi import StanVIWarning
from tests.support import fit_quietly, gaussian, spoilt


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("known_variance", "fit"),
        ("unknown_variance", "sample"),
        ("unknown_variance", "nuts"),
        ("unknown_variance", "chains"),
        ("varying_intercepts", "sample"),
    ],
)
def test_the_evidence_is_exact_with_the_constants_that_are_dropped(linear, name, method):
    truth, result = linear(name, method)
    evidence = result.log_evidence(seed=1)
    assert abs(evidence.value - truth.evidence) < 3 * evidence.se < 0.05
    assert evidence.method == "bridge" or method in ("fit", "sample")
    assert f"{evidence.value:.3f}" in str(evidence)


def test_counts_a_simplex_and_a_density_of_the_users_keep_their_constants():
    code = """
    functions { real wait_lpdf(real x, real rate) { return exponential_lupdf(x | rate); } }
    data { array[3] int n; int k; }
    parameters { simplex[3] p; real<lower=0> rate; real<lower=0, upper=1> share; }
    model { p ~ dirichlet([2, 2, 2]); n ~ multinomial(p);
            rate ~ wait(0.5); k ~ poisson(rate); k ~ binomial(9, share); }
    """
    model = stanvi.Model(code=code, data={"n": [3, 9, 5], "k": 4})
    exact = stats.dirichlet_multinomial.logpmf([3, 9, 5], [2, 2, 2], 17)
    exact += stats.nbinom.logpmf(4, 1, 1 / 3) - np.log(10)
    evidence = stanvi.sample(model, seed=1).log_evidence(seed=1)
    assert abs(evidence.value - exact) < 3 * evidence.se < 0.03


@pytest.mark.filterwarnings("ignore::stanvi.StanVIWarning")
@pytest.mark.parametrize("center", [0, 0.1], ids=["mirror images", "unequal"])
@pytest.mark.parametrize("exact", [False, True])
def test_every_mode_counts(center, exact):
    code = f"parameters {{ real x; }} model {{ x ~ normal({center}, 1); 4 ~ normal(x * x, 0.5); }}"
    grid, step = np.linspace(-4, 4, 4001, retstep=True)
    mass = stats.norm.pdf(grid, center) @ stats.norm.pdf(4, grid**2, 0.5) * step
    evidence = stanvi.sample(stanvi.Model(code=code), seed=1, exact=exact).log_evidence(seed=1)
    assert abs(evidence.value - np.log(mass)) < 3 * evidence.se < 0.02


def test_a_function_gets_the_log_of_its_integral():
    fit = stanvi.fit(gaussian(np.ones(3), np.diag([1.0, 4, 9])), seed=1)
    assert fit.log_evidence(seed=1).value == pytest.approx(0, abs=1e-3)


def test_a_poor_proposal_is_flagged_and_chains_mend_it(linear):
    truth, fit = linear("known_variance", "fit")
    poor = spoilt(fit, shift=1.0, narrowing=0.4)
    with pytest.warns(StanVIWarning, match="Pareto k.*refine"):
        poor.log_evidence(seed=1)
    evidence = poor.refine(seed=1).log_evidence(seed=1)
    assert abs(evidence.value - truth.evidence) < 3 * evidence.se < 0.5


def evidence_of(parameters, priors):
    code = f"parameters {{ {parameters} }} model {{ {priors} [1, 2, 0.5]' ~ normal(sum(x), 1); }}"
    return fit_quietly(stanvi.Model(code=code), draws=200).log_evidence(seed=1, draws=2000)


def half_normal(mean=0.0):
    def density(x):
        return stats.norm.pdf(x, mean) * stats.norm.pdf([1, 2, 0.5], x).prod()

    return np.log(integrate.quad(density, 0, 12)[0] / special.ndtr(mean))


POSITIVE = "vector<lower=0>[1] x;"


@pytest.mark.filterwarnings("ignore:The evidence is approximate. The importance")
@pytest.mark.parametrize(
    ("priors", "mean"),
    [
        ("x ~ normal(0, 1) T[0, ];", 0),
        ("x ~ normal(0, 1); target += log(2);", 0),
        ("real lp = 0; lp += normal_lpdf(x | 1, 1) - normal_lccdf(0 | 1, 1); target += lp;", 1),
        ("x ~ normal(6, 1);", 6),
    ],
)
def test_a_bounded_prior_that_is_normalised_passes(priors, mean):
    evidence = evidence_of(POSITIVE, priors)
    assert abs(evidence.value - half_normal(mean)) < 3 * evidence.se < 0.03


@pytest.mark.parametrize(
    ("parameters", "priors", "words"),
    [
        (POSITIVE, "x ~ cauchy(0, 1);", "prior on x is cut off.*0.69 too low"),
        (
            "vector<lower=0>[3] x;",
            "target += normal_lpdf(x | 0, 1) - normal_lccdf(0 | 0, 1);",
            "1.39 too low",
        ),
        ("vector<lower=0, upper=1>[1] x;", "x ~ exponential(1);", "0.46 too low"),
        ("ordered[3] x;", "x ~ normal(0, 1);", "1.79 too low"),
        ("vector[1] x; sum_to_zero_vector[3] s;", "x ~ normal(0, 1); s ~ normal(0, 1);", "on s is"),
        ("vector[1] x;", "", "no prior on x"),
        ("vector<lower=0, upper=9>[1] x;", "", "no prior on x"),
        ("vector[2] x;", "x[2] ~ normal(x[1], 1);", "no prior on part of x"),
        ("vector[1] x;", "if (0) x ~ normal(0, 1);", "no prior on x"),
        ("vector[1] x;", "x ~ normal(0, 1); x[1] ~ normal(1, 1);", "more than one prior"),
        (POSITIVE, "target += -sum(x);", "No distribution is given for x"),
        ("vector[2] x;", "x ~ normal(0, 1); sum(x) ~ normal(0, 1);", "a function of x"),
    ],
)
def test_a_prior_that_may_not_integrate_to_one_is_named(parameters, priors, words):
    with pytest.warns(StanVIWarning, match=f"unreliable.*{words}"):
        evidence_of(parameters, priors)


def test_a_flat_prior_that_a_bound_cuts_off_is_named():
    code = (
        "parameters { real<lower=0.5, upper=1> p; } model { p ~ beta(1, 1); 14 ~ binomial(20, p); }"
    )
    with pytest.warns(StanVIWarning, match="prior on p is cut off.*0.69 too low"):
        fit_quietly(stanvi.Model(code=code), draws=200).log_evidence(seed=1, draws=500)


def ordered_by(transformed="", statement=""):
    """The data put a so far above b that the posterior never comes near their order."""
    code = f"""functions {{ real gap(real d) {{ if (d < 0) reject("no gap"); return d; }} }}
    parameters {{ real a, b; }} transformed parameters {{ {transformed} }}
    model {{ a ~ normal(0, 1); b ~ normal(0, 1); 5 ~ normal(a - b, 0.1); {statement} }}"""
    return fit_quietly(stanvi.Model(code=code), draws=200).log_evidence(seed=1, draws=500)


@pytest.mark.parametrize(
    ("transformed", "statement", "said"),
    [
        ("real<lower=0> d = a - b;", "", "d is -"),
        ("", 'if (a < b) reject("a is under b");', "a is under b"),
        ("", "if (a < b) target += negative_infinity();", "negative_infinity"),
        ("", "5 ~ normal(gap(a - b), 1);", "no gap"),
        ("", "5 ~ normal(0, a - b);", "Scale parameter is -"),
    ],
)
def test_a_prior_of_which_half_is_rejected_is_named(transformed, statement, said):
    words = rf"unreliable.*rejects about (4[89]|5[012])% of the prior.*0\.[67]\d? too low.*{said}"
    with pytest.warns(StanVIWarning, match=words):
        ordered_by(transformed, statement)


@pytest.mark.parametrize(
    ("transformed", "statement", "share"),
    [
        ("real<lower=0> d = exp(a - b);", "", 1),
        ("real<lower=0> d = a - b;", "target += log(2);", 0.5),
    ],
    ids=["never reached", "normalised"],
)
def test_a_bound_that_leaves_the_prior_whole_passes(transformed, statement, share):
    exact = stats.norm.logpdf(5, 0, np.sqrt(2.01)) - np.log(share)
    assert ordered_by(transformed, statement).value == pytest.approx(exact, abs=1e-3)
