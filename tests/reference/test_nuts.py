"""Both samplers. The CmdStan one runs a real CmdStan executable."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cmdstanpy
import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIError
from stanvi.reference import runs
from stanvi.reference.csv_files import read_stan_csv
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.language.names import from_cmdstanpy
from tests.support import (
    REGRESSION,
    error,
    exact_regression,
    fit_quietly,
    gaussian,
    regression_data,
    spoilt,
)


def test_embedded_nuts_matches_the_exact_posterior(regression_nuts):
    betas, _ = exact_regression(regression_data())
    assert error(regression_nuts.stan_variable("beta")[:, 1], betas[1]) < 0.06
    assert regression_nuts.sampler == "embedded"
    assert (
        regression_nuts.gradient_evaluations > 1.5 * regression_nuts.sample_stats["n_steps"].sum()
    )
    assert regression_nuts.summary()["r_hat"].max() < 1.01


def test_starting_from_a_fit_saves_gradients():
    model = stanvi.Model(code=REGRESSION, data=regression_data(offset=30))
    cold = stanvi.nuts(model, seed=1, sampler="embedded")
    warm = stanvi.nuts(model, seed=1, sampler="embedded", start=stanvi.fit(model, seed=1))
    assert warm.gradient_evaluations < cold.gradient_evaluations / 5
    assert warm.summary("beta")["ess_bulk"].min() > cold.summary("beta")["ess_bulk"].min()
    assert stanvi.compare(warm, cold).worst_error < 0.12


def test_cmdstan_from_an_executable_cold_and_from_a_fit(prophet):
    model, executable, _, fit = prophet
    cold = stanvi.nuts(model, seed=1, executable=executable)
    warm = stanvi.nuts(model, seed=1, executable=executable, start=fit)
    assert (cold.sampler, cold.stan_variable("trend").shape) == ("cmdstan", (4000, 80))
    assert cold.sample_stats["tree_depth"].shape == (4, 1000)
    assert warm.gradient_evaluations < cold.gradient_evaluations / 3
    assert stanvi.compare([fit, warm], cold).overall["worst_error"].max() < 0.15


@pytest.mark.filterwarnings("ignore:The result is")  # the runs are very short
def test_an_installed_cmdstan_is_preferred(prophet, monkeypatch):
    model, executable, _, _ = prophet
    monkeypatch.setattr(runs, "installed_cmdstan", lambda: "somewhere")
    monkeypatch.setattr(runs, "compile_cmdstan", lambda *_: executable)  # it has no compiler here
    assert stanvi.nuts(model, seed=1, draws=10, warmup=20).sampler == "cmdstan"


def test_cmdstanpy_fits_and_files_can_be_compared(prophet, tmp_path):
    _, executable, data, fit = prophet
    compiled, common = cmdstanpy.CmdStanModel(exe_file=executable), {"data": data, "seed": 1}
    mcmc = compiled.sample(
        **common,
        inits=fit.create_inits(seed=1),
        output_dir=tmp_path,
        iter_warmup=300,
        save_warmup=True,
        **{"save_latent_dynamics" if cmdstanpy.__version__ < "2" else "save_diagnostics": True},
        show_progress=False,
    )
    others = [
        compiled.variational(**common, inits=0.1, require_converged=False),
        compiled.pathfinder(**common),
        compiled.laplace_sample(**common),
    ]
    report = stanvi.compare([fit, *others], mcmc)
    assert list(report.overall.index) == ["stanvi", "ADVI", "Pathfinder", "Laplace", "NUTS"]
    assert report.overall["draws"].tolist() == [4000, 1000, 1000, 1000, 4000]
    assert report.table.loc[("ADVI", "k"), "mean"] == pytest.approx(
        others[0].variational_sample_pd["k"].mean()
    )
    assert report.worst_error < 0.15
    assert report.overall.loc["NUTS", "seconds"] >= 0  # as its files say, and not NaN
    assert len(list(tmp_path.glob("*.csv"))) == 8
    files = sorted(file for file in tmp_path.glob("*.csv") if "diagnostic" not in file.name)
    for reference in (files, tmp_path, str(tmp_path / "*.csv")):
        assert stanvi.compare(fit, reference).worst_error == pytest.approx(report.worst_error)


def test_the_mode_beside_laplaces_draws_is_no_chain(prophet, tmp_path):
    _, executable, data, fit = prophet
    compiled = cmdstanpy.CmdStanModel(exe_file=executable)
    compiled.laplace_sample(data=data, seed=1, output_dir=tmp_path)
    assert len(list(tmp_path.glob("*.csv"))) == 2
    assert stanvi.compare(tmp_path, fit).overall.loc["Laplace", "draws"] == 1000


def test_generate_quantities_accepts_our_csv(prophet, tmp_path):
    model, executable, _, fit = prophet
    fit.write_csv(tmp_path / "fit.csv")
    (tmp_path / "data.json").write_bytes(encode(model._loaded.data))
    assert stanvi.compare(tmp_path / "fit.csv", fit.refine()).overall.index[0] == "stanvi"
    assert "Not MCMC" in (tmp_path / "fit.csv").read_text().splitlines()[0]
    np.testing.assert_array_equal(
        read_stan_csv(tmp_path / "fit.csv").values[:, 3], fit.stan_variable("k")
    )

    def generate(name):
        command = ["generate_quantities", f"fitted_params={name}", "data", "file=data.json"]
        result = subprocess.run(
            [executable, *command], cwd=tmp_path, capture_output=True, text=True
        )
        return result.stdout + result.stderr

    # This program has no generated quantities, which CmdStan finds only once the file has passed.
    assert "doesn't generate any quantities" in generate("fit.csv")
    (tmp_path / "bad.csv").write_text(
        (tmp_path / "fit.csv").read_text().replace("beta.1", "beta[1]x")
    )
    assert "Mismatch" in generate("bad.csv")


def test_what_nuts_cannot_do(schools, regression_fit, prophet, monkeypatch):
    monkeypatch.setattr(runs, "installed_cmdstan", lambda: None)
    simple = stanvi.Model(code="parameters { real x; } model { x ~ std_normal(); }")
    for model, options, message in (
        (gaussian(np.zeros(1), np.eye(1)), {}, "Stan program"),
        (schools, {"sampler": "cmdstan"}, "not installed"),
        (schools, {"executable": "absent"}, "not an executable"),
        (simple, {"executable": prophet[1]}, "CmdStan failed"),
        (schools, {"start": regression_fit}, "not those of this fit"),
        (schools, {"adapt_delta": 2.0}, "between 0 and 1"),
        (schools, {"timeout": 0}, "positive number of seconds"),
    ):
        with pytest.raises(StanVIError, match=message):
            stanvi.nuts(model, **options)
    assert fit_quietly(simple, draws=2).create_inits(chains=3)[2].keys() == {"x"}


def test_a_poor_fit_is_not_taken_for_the_metric():
    model, costs = stanvi.Model(code="parameters { vector[9] x; } model { x ~ std_normal(); }"), []
    for start in (None, spoilt(stanvi.fit(model, seed=1), 0, np.geomspace(0.03, 1, 9))):
        run = stanvi.nuts(model, seed=1, sampler="embedded", start=start)
        costs.append(run.gradient_evaluations / run.summary()["ess_bulk"].min())
    assert costs[1] < 2 * costs[0]  # with that fit as the metric, it is thirty times


@pytest.mark.filterwarnings("ignore:The result is")  # the runs are very short
def test_a_cmdstan_that_cannot_compile_gives_way(prophet_folder, schools, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(next(prophet_folder.glob("cmdstan-*"))))
    with pytest.warns(stanvi.StanVIWarning, match="(?s)could not be used.*embedded sampler"):
        assert stanvi.nuts(schools, seed=1, draws=10, warmup=20).sampler == "embedded"
    with pytest.raises(StanVIError, match="could not be compiled"):
        stanvi.nuts(schools, sampler="cmdstan")


@pytest.mark.filterwarnings("ignore:The result is")  # the runs are very short
def test_so_does_one_that_is_too_old_for_cmdstanpy(prophet, monkeypatch):
    def refuse(**_):
        raise RuntimeError("CmdStan 2.37 or later is needed")

    monkeypatch.setattr(runs, "installed_cmdstan", lambda: "somewhere")
    monkeypatch.setattr(runs, "compile_cmdstan", lambda *_: prophet[1])
    monkeypatch.setattr(cmdstanpy, "CmdStanModel", refuse)
    with pytest.warns(stanvi.StanVIWarning, match="2.37 or later"):
        assert stanvi.nuts(prophet[0], seed=1, draws=10, warmup=20).sampler == "embedded"


def test_cmdstans_own_settings_are_in_the_key_of_its_cache(schools, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "cached_build", lambda _, key, *__: key)
    before = runs.compile_cmdstan(schools._loaded.program, str(tmp_path))
    (tmp_path / "make").mkdir()
    (tmp_path / "make" / "local").write_text("STAN_THREADS=true")
    assert runs.compile_cmdstan(schools._loaded.program, str(tmp_path)) != before


@pytest.mark.parametrize("name", ["a", "a.1.2", "pair:1", "a.2:1.3", "z.real", "w.1.imag"])
def test_cmdstanpys_names_are_turned_back(name):
    assert from_cmdstanpy(cmdstanpy.utils.stancsv.munge_varname(name)) == name


def test_nuts_runs_reduce_sum_of_an_unnormalised_density():
    code = """functions { real part_lpmf(array[] int y, int a, int b, real p) {
          return bernoulli_lupmf(y | p); } }
        data { array[4] int y; } parameters { real<lower=0, upper=1> p; }
        model { target += reduce_sum(part_lupmf, y, 1, p); }"""
    run = stanvi.nuts(stanvi.Model(code=code, data={"y": [1, 1, 1, 0]}), seed=1, sampler="embedded")
    assert run.stan_variable("p").mean() == pytest.approx(4 / 6, abs=0.02)


def test_chains_in_separate_modes_are_unreliable_and_say_so(regression_nuts, tmp_path):
    model = stanvi.Model(code="parameters { real x; } model { 4 ~ normal(square(x), 0.3); }")
    with pytest.warns(stanvi.StanVIWarning, match="unreliable. The chains disagree about x"):
        run = stanvi.nuts(model, seed=1, sampler="embedded", inits=[{"x": 2}, {"x": -2}] * 2)
    assert run.diagnostics.r_hat > 1.5
    assert "Verdict: unreliable" in str(run.summary())
    run.save(tmp_path / "run.nc")
    assert stanvi.load(tmp_path / "run.nc").diagnostics == run.diagnostics
    assert regression_nuts.diagnostics.verdict == "good"


def test_a_generated_quantity_that_throws_costs_only_the_generated_quantities():
    code = """parameters { real m; } transformed parameters { real twice = 2 * m; }
        model { m ~ normal(0, 1); } generated quantities { int k = poisson_rng(m + 1.5); }"""
    with pytest.warns(stanvi.StanVIWarning, match="Generated quantities failed in") as caught:
        run = stanvi.nuts(stanvi.Model(code=code), seed=1, sampler="embedded")
    m, twice, k = map(run.stan_variable, ("m", "twice", "k"))
    assert error(m, stats.norm()) < 0.1
    np.testing.assert_array_equal(twice, 2 * m)
    np.testing.assert_allclose(run.sample_stats["lp"].ravel(), -(m**2) / 2)
    np.testing.assert_array_equal(np.isnan(k), m < -1.5)
    assert f"{np.isnan(k).sum()} of 4000 draws" in str(caught[0].message)
    assert "Rate parameter" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The result is")  # the runs are very short
@pytest.mark.parametrize("sampler", ["embedded", "cmdstan"])
def test_progress_counts_the_iterations_of_all_chains(prophet, sampler, capsys):
    executable = prophet.executable if sampler == "cmdstan" else None
    options = dict(sampler=sampler, executable=executable, draws=10, warmup=20, chains=2)
    stanvi.nuts(prophet.model, seed=1, progress=True, **options)
    assert "60 of 60" in capsys.readouterr().err


@pytest.mark.parametrize("is_on_a_thread", [False, True])
def test_a_model_that_needs_stans_own_derivatives_runs_on_one_thread(is_on_a_thread):
    """The engine leaves `fmax` to Stan, whose stack a new thread lacks."""
    code = """transformed data { vector[3] t = [-9, -8, -7]'; } parameters { real k; }
        model { k ~ std_normal(); [0, 0, 0]' ~ normal(square(fmax(t - k, 0)), 1); }"""
    run = partial(stanvi.nuts, stanvi.Model(code=code), seed=1, sampler="embedded", threads=1)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(run).result() if is_on_a_thread else run()
    assert result.stan_variable("k").std() == pytest.approx(1, abs=0.08)
