"""CmdStanPy's calls, against closed forms. No test here has a CmdStan."""

import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import cmdstanpy
import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.compat import CmdStanModel
from stanvi.compat.results import files_of
from tests.support import REGRESSION, error, exact_regression, regression_data

DATA = regression_data()
METHODS = "sample optimize variational pathfinder laplace_sample generate_quantities log_prob"
LOCATION = "data { real y; } parameters { real mu; } model { y ~ normal(mu, 1); }"
UNBOUNDED = "parameters { real mu; } model { target += mu; }"
FUNNEL = """
parameters { real mu; real<lower=0> tau; vector[3] x; }
model { x ~ normal(mu, tau); [1, 2, 0] ~ normal(x, 10); }
"""


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    def made(code, **options):
        file = tmp_path_factory.mktemp("program") / "program.stan"
        file.write_text(code)
        return CmdStanModel(stan_file=file, **options)

    return made


@pytest.fixture(scope="module")
def model(program):
    return program(REGRESSION, cpp_options={"STAN_THREADS": True})


@pytest.fixture(scope="module")
def results(model):
    return {
        "sample": model.sample(DATA, seed=1, adapt_delta=0.9, iter_warmup=500, inits=0),
        "optimize": model.optimize(DATA, seed=1),
        "variational": model.variational(DATA, seed=1, draws=2000),
        "pathfinder": model.pathfinder(DATA, seed=1, draws=2000),
        "laplace_sample": model.laplace_sample(DATA, draws=4000, seed=1),
    }


@pytest.mark.parametrize("name", ["__init__", *METHODS.split()])
def test_the_arguments_are_those_of_the_installed_cmdstanpy(name):
    ours = inspect.signature(getattr(CmdStanModel, name))
    theirs = inspect.signature(getattr(cmdstanpy.CmdStanModel, name)).parameters
    ours.bind(**dict.fromkeys(theirs))
    assert set(ours.parameters) - set(theirs) <= {"unused", "save_diagnostics"}
    for own in set(ours.parameters) & set(theirs):
        assert ours.parameters[own].default == theirs[own].default
    with pytest.raises(TypeError, match="unexpected keyword argument 'sead'"):
        getattr(CmdStanModel, name)(None, sead=1)


@pytest.mark.parametrize(
    ("method", "kind"), [("sample", "MCMC"), ("variational", "VB"), ("pathfinder", "Pathfinder")]
)
def test_draws_come_in_cmdstanpys_classes_and_are_right(results, method, kind):
    result, (betas, variance) = results[method], exact_regression(DATA)
    assert isinstance(result, getattr(cmdstanpy, f"CmdStan{kind}"))
    draws = result.stan_variables(**{"mean": False} if kind == "VB" else {})
    assert max(error(draws["beta"][:, 1], betas[1]), error(draws["sigma"] ** 2, variance)) < 0.1
    assert len(pickle.loads(pickle.dumps(result)).create_inits(chains=2)) == 2


def test_chains_go_on_to_arviz_and_need_no_stansummary(results, model):
    fit = results["sample"]
    data = az.from_cmdstanpy(fit, log_likelihood="log_lik")
    assert data.posterior["beta"].shape == (4, 1000, 2)
    assert data.sample_stats["n_steps"].min() >= 1  # real chains, though the fit is good
    summary = fit.summary(percentiles=(10, 90))
    assert list(summary.index[:2]) == ["lp__", "beta[1]"]
    exact = exact_regression(DATA)[0][0]
    np.testing.assert_allclose(summary.loc["beta[1]", ["10%", "90%"]], exact.ppf([0.1, 0.9]), 0.03)
    assert summary["R_hat"].max() < 1.02 < 400 < summary["ESS_bulk"].min()
    assert "Verdict: good" in fit.diagnose()
    assert stanvi.compare(fit, results["laplace_sample"]).overall.index[0] == "stanvi"
    assert isinstance(model, cmdstanpy.CmdStanModel)
    assert (model.name, model.code()) == ("program", REGRESSION)


def test_the_shape_and_the_place_of_the_files_are_as_asked(model, tmp_path):
    inits = [{"sigma": 1, "of_another_model": 2}] * 3
    options = dict(chains=3, chain_ids=5, iter_sampling=101, thin=2, inits=inits, seed=[1, 2, 3])
    fit = model.sample(DATA, output_dir=tmp_path / "run", **options)
    assert (fit.draws().shape[:2], fit.chain_ids) == ((51, 3), [5, 6, 7])
    files = sorted(map(str, (tmp_path / "run").glob("*.csv")))
    assert model.generate_quantities(DATA, files).stan_variable("y_rep").shape == (153, 60)


def test_runs_of_one_moment_keep_their_own_files(program, tmp_path):
    model, place = program(LOCATION), dict(output_dir=tmp_path, time_fmt="now", seed=1)
    with ThreadPoolExecutor(4) as pool:
        maxima = list(pool.map(lambda y: model.optimize({"y": y}, **place), range(8)))
    assert [best.stan_variable("mu") for best in maxima] == pytest.approx(range(8), abs=1e-4)
    assert {"program-now.csv", "program-now-8.csv"} < {file.name for file in tmp_path.iterdir()}
    fixed = dict(data={"y": 0}, fixed_param=True, iter_sampling=2, chains=2, **place)
    runs = [model.sample(inits={"mu": first}, chain_ids=first, **fixed) for first in (2, 1)]
    assert [set(run.stan_variable("mu")) for run in runs] == [{2}, {1}]
    names = {file.stem.removeprefix("program-") for file in tmp_path.glob("*_?.csv")}
    assert names == {"now_2", "now_3", "now-2_1", "now-2_2"}  # and nothing of the try that failed


@pytest.mark.parametrize("fixed_param", [False, True])
def test_other_chain_ids_give_other_draws_of_the_same_posterior(program, fixed_param):
    model = program("""transformed data { real y = normal_rng(0, 100); } parameters { real mu; }
        model { mu ~ normal(y, 1); }
        generated quantities { real seen = y, z = std_normal_rng(); }""")
    options = dict(seed=1, chains=1, fixed_param=fixed_param)
    runs = [model.sample(chain_ids=first, **options) for first in (1, 1, 2)]
    for results in (runs, [model.generate_quantities(previous_fit=run, seed=1) for run in runs]):
        first, again, other = (result.stan_variables() for result in results)
        np.testing.assert_equal(first, again)
        assert first["seen"][0] == other["seen"][0]
        assert not np.isin(first["z"], other["z"]).any()
    assert not np.isin(runs[0].stan_variable("mu"), runs[2].stan_variable("mu")).any()
    assert "# seed = 1\n" in files_of(runs[2])[0].read_text()


@pytest.mark.filterwarnings("ignore:No maximum")
@pytest.mark.parametrize(("code", "converges"), [(LOCATION, True), (UNBOUNDED, False)])
def test_cmdstanpy_logs_a_failure_only_if_there_was_one(program, caplog, code, converges):
    best = program(code).optimize({"y": 1}, seed=1, require_converged=False)
    assert (best.converged, "mu" in best.optimized_params_dict) == (converges, True)
    assert ("failed to converge" not in caplog.text) == converges


@pytest.mark.parametrize("jacobian", [False, True])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 1e9)])
def test_the_maximum_is_that_of_least_squares(model, jacobian, scale, offset):
    data = regression_data(scale, offset)
    fitted = data["X"] @ np.linalg.pinv(data["X"], rcond=1e-20) @ data["y"]
    best = model.optimize(data, jacobian=jacobian, seed=1, algorithm="Newton")
    assert isinstance(best, cmdstanpy.CmdStanMLE)
    assert best.converged
    np.testing.assert_allclose(data["X"] @ best.stan_variable("beta"), fitted, atol=1e-5)
    variance = np.sum((data["y"] - fitted) ** 2) / (data["N"] - jacobian)
    assert best.optimized_params_dict["sigma"] ** 2 == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    ("code", "plain", "adjusted"),
    [
        (
            "parameters { simplex[3] x; } model { x ~ dirichlet([2, 3, 5]'); }",
            [1 / 7, 2 / 7, 4 / 7],
            [0.2, 0.3, 0.5],
        ),
        ("parameters { real<lower=0> x; } model { x ~ exponential(1); }", 0, 1),
        (
            """functions { real prior_lp(real x) { x ~ gamma(3, 1); return x; } }
            parameters { real u; }
            transformed parameters { real x = prior_lp(exp(u)); jacobian += u; }""",
            2,
            3,
        ),
        (
            """parameters { vector[4] x; }
            model { x ~ double_exponential(0, 1); [3, 0.5, -0.9, -1.5] ~ normal(x, 1); }""",
            [2, 0, 0, -0.5],
            [2, 0, 0, -0.5],
        ),
        ("parameters { vector<lower=0>[600] x; } model { x ~ gamma(3, 1); }", 2, 3),
    ],
    ids=["simplex", "boundary", "own_jacobian", "lasso", "large"],
)
def test_maxima_with_and_without_the_jacobian(program, code, plain, adjusted):
    for jacobian, exact in ((False, plain), (True, adjusted)):
        best = program(code).optimize(jacobian=jacobian, seed=1, save_iterations=True)
        np.testing.assert_allclose(best.stan_variable("x"), exact, atol=1e-4)
        assert np.all(np.diff(best.optimized_iterations_pd["lp__"]) >= 0)


def test_a_scale_that_runs_to_zero_is_not_taken_for_the_maximum(program):
    code = """parameters { real<lower=0> tau; real z; }
    model { tau ~ normal(0, 1); z ~ normal(0, 1); 5 ~ normal(tau * z, 1); }"""
    best = program(code).optimize(inits={"tau": 1e-30, "z": 0}, seed=1)
    np.testing.assert_allclose(best.optimized_params_np[1:], [2, 2], atol=1e-4)


@pytest.mark.parametrize("code", [FUNNEL, UNBOUNDED])
def test_an_unbounded_density_has_no_maximum(program, code):
    model = program(code)
    for seed in range(5):
        with pytest.raises(RuntimeError, match="No maximum"):
            model.optimize(seed=seed, inits={"tau": 0.1})
    with pytest.warns(StanVIWarning, match="No maximum"):
        assert not model.optimize(seed=1, inits=0, require_converged=False).converged


def test_the_laplace_approximation_is_the_gaussian_at_the_mode(results, model):
    draws, x = results["laplace_sample"], DATA["X"]
    assert isinstance(draws, cmdstanpy.CmdStanLaplace)
    beta, sigma = draws.mode.stan_variable("beta"), draws.mode.stan_variable("sigma")
    sd = sigma * np.sqrt(np.linalg.inv(x.T @ x)[1, 1])
    assert error(draws.stan_variable("beta")[:, 1], stats.norm(beta[1], sd)) < 0.05
    exact = stats.norm(np.log(sigma), (2 * (DATA["N"] - 1)) ** -0.5)
    assert error(np.log(draws.stan_variable("sigma")), exact) < 0.05
    with pytest.raises(ValueError, match="jacobian is True here, but was False"):
        model.laplace_sample(DATA, results["optimize"])
    again = model.laplace_sample(
        DATA, results["optimize"], 7, jacobian=False, save_diagnostics=True
    )
    assert again.stan_variable("sigma").shape == (7,)
    if hasattr(type(again), "hessian"):
        assert again.hessian[2, 2] == pytest.approx(-2 * DATA["N"], rel=1e-5)


@pytest.mark.parametrize("method", METHODS.split()[:5])
def test_quantities_are_generated_for_each_draw_of_any_result(results, program, method):
    code = "parameters { real<lower=0> sigma; } generated quantities { real twice = 2 * sigma; }"
    if cmdstanpy.__version__ < "2" and method in ("pathfinder", "laplace_sample"):
        with pytest.raises(ValueError, match="needs CmdStanPy 2"):
            program(code).generate_quantities(previous_fit=results[method])
        return
    more = program(code).generate_quantities(previous_fit=results[method])
    assert isinstance(more, cmdstanpy.CmdStanGQ)
    assert more.column_names == ("twice",)
    frame = more.draws_pd(inc_sample=True)
    np.testing.assert_allclose(frame["twice"], 2 * frame["sigma"])


def test_a_simulation_runs_with_fixed_parameters_or_none(program):
    rng = "generated quantities { real y = normal_rng(mu, 1); }"
    alone = program(f"data {{ real mu; }} {rng}").sample({"mu": 3}, seed=1)
    fixed = program(f"parameters {{ real mu; }} {rng}").sample(
        inits={"mu": 3}, fixed_param=True, seed=1
    )
    for fit in (alone, fixed):
        assert error(fit.stan_variable("y"), stats.norm(3)) < 0.05
        assert fit.summary().loc["y", "Mean"] == pytest.approx(3, abs=0.05)


def test_includes_and_the_seed_of_transformed_data(program, tmp_path):
    (tmp_path / "random.stan").write_text("transformed data { real y = std_normal_rng(); }")
    code = "#include random.stan\nparameters { real x; } model { x ~ normal(y, 1); }"
    model = program(code, stanc_options={"include-paths": [tmp_path]})
    first, again, other = (model.optimize(seed=s).optimized_params_dict["x"] for s in (1, 1, 2))
    assert first == again != pytest.approx(other, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: CmdStanModel(), "stan_file="),
        (lambda _: CmdStanModel(stan_file="absent.stan"), "absent.stan"),
        (lambda _: CmdStanModel(exe_file="absent"), "there is no .*absent.stan"),
        (lambda m: CmdStanModel(stan_file=m.stan_file, user_header="a.hpp"), "user_header"),
        (lambda m: m.sample({"N": 1}), "variable K is missing"),
        (lambda m: m.sample(DATA, chains=0), "chains must be"),
        (lambda m: m.sample(DATA, chain_ids=[1, 1, 2, 3]), "4 different"),
        (lambda m: m.variational(DATA, algorithm="best"), "algorithm must be"),
        (lambda m: m.log_prob({"sigma": 1}, DATA), "params: variable beta is missing"),
        (lambda m: m.log_prob({"sigma": -1, "beta": [0, 0]}, DATA), "params"),
        (lambda m: m.generate_quantities(DATA), "previous_fit must be"),
        (lambda m: m.diagnose(), "a program of CmdStan's"),
    ],
)
def test_errors_are_of_the_kinds_that_cmdstanpy_raises(model, call, message):
    with pytest.raises(StanVIError, match=message) as caught:
        call(model)
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, RuntimeError)


@pytest.mark.filterwarnings("ignore::stanvi.StanVIWarning")
@pytest.mark.parametrize("method", ["sample", "optimize", "variational"])
def test_a_timeout_is_an_error(model, method, clock):
    with pytest.raises(TimeoutError):
        getattr(model, method)(DATA, timeout=1e-9)
