"""With a CmdStan that can compile. One program serves all, as a build takes most of a minute."""

import subprocess

import cmdstanpy
import numpy as np
import pandas as pd
import pytest

import stanvi
from stanvi.reference import runs
from stanvi.stan.model import opened

pytestmark = pytest.mark.usefixtures("cmdstan")

CODE = """
    data { matrix[2, 3] X; }
    parameters { array[2] vector[3] rows; matrix[2, 3] M; real<lower=0> scale; }
    model { for (i in 1:2) { rows[i] ~ normal(X[i]', 0.1); M[i] ~ normal(X[i], 0.1); }
            scale ~ lognormal(0, 0.3); }
    generated quantities { matrix[2, 3] scaled = scale * M; }"""
DATA = {"X": np.arange(6.0).reshape(2, 3)}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("builds")


@pytest.fixture
def fit(cache, monkeypatch):
    monkeypatch.setenv("STANVI_CACHE", str(cache))
    return stanvi.fit(stanvi.Model(code=CODE, data=DATA), seed=1)


@pytest.fixture
def executable(fit):
    return runs.compile_cmdstan(opened(fit.model).program, runs.installed_cmdstan())


def test_nuts_compiles_once_and_keeps_each_element_in_its_place(fit, cache):
    for start in (None, fit):
        run = stanvi.nuts(fit.model, seed=1, start=start)
        assert run.sampler == "cmdstan"
        for name in ("rows", "M"):
            np.testing.assert_allclose(run.stan_variable(name).mean(axis=0), DATA["X"], atol=0.02)
    assert len(list(cache.glob("*.bin"))) == 1


def test_cmdstan_generates_our_own_quantities_from_our_csv(fit, executable, tmp_path):
    fit.write_csv(tmp_path / "fit.csv")
    cmdstanpy.write_stan_json(tmp_path / "data.json", DATA)
    arguments = "generate_quantities fitted_params=fit.csv data file=data.json output sig_figs=17"
    subprocess.run([executable, *arguments.split()], cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(tmp_path / "output.csv", comment="#")["scaled.2.1"]
    np.testing.assert_allclose(theirs, fit.stan_variable("scaled")[:, 1, 0], rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "options", "label"),
    [
        ("sample", {}, "NUTS"),
        ("variational", {"require_converged": False}, "ADVI"),
        ("pathfinder", {}, "Pathfinder"),
        ("laplace_sample", {}, "Laplace"),
    ],
)
def test_a_folder_of_any_method_compares_as_its_result_does(
    fit, executable, tmp_path, method, options, label
):
    run = getattr(cmdstanpy.CmdStanModel(exe_file=executable), method)
    result = run(data=DATA, seed=1, output_dir=tmp_path, save_profile=True, **options)
    from_folder = stanvi.compare(tmp_path, fit)
    assert from_folder.overall.index[0] == label
    assert from_folder.worst_error == pytest.approx(stanvi.compare(result, fit).worst_error)


@pytest.mark.usefixtures("bridgestan_sources")
def test_tuples_and_complex_numbers_through_cmdstan():
    code = """parameters { tuple(real, vector[2]) pair; complex z; }
        model { pair.1 ~ normal(1, 0.1); pair.2 ~ normal([2, 3], 0.1);
                get_real(z) ~ normal(4, 0.1); get_imag(z) ~ normal(5, 0.1); }"""
    model = stanvi.Model(code=code)
    run = stanvi.nuts(model, seed=1, start=stanvi.fit(model, seed=1))
    assert run.sampler == "cmdstan"
    np.testing.assert_allclose(run.draws_pd().iloc[:, -5:].mean(), [1, 2, 3, 4, 5], atol=0.02)
