"""A file for each chain, as the real readers see it."""

import json
import shutil
import subprocess

import arviz as az
import cmdstanpy
import numpy as np
import pandas as pd
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.results.saving.cmdstan_output import as_text
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:from_csv is deprecated", "error::RuntimeWarning")
KINDS = ["fit", "sample", "nuts"]
READ_IN_R = """
if (!all(c("brms", "cmdstanr") %in% rownames(installed.packages()))) quit(status = 77)
read <- function(folder) {
  files <- list.files(folder, "csv$", full.names = TRUE)
  draws <- list(
    cmdstanr = cmdstanr::as_cmdstan_fit(files)$draws(),
    rstan = as.array(rstan::read_stan_csv(files)),
    brms = as.array(brms::read_csv_as_stanfit(files))
  )
  lapply(draws, function(own) t(drop(unclass(own)[, , "theta[2]"])))
}
cat(jsonlite::toJSON(lapply(commandArgs(TRUE), read), digits = NA))
"""


@pytest.fixture(scope="module")
def written(schools, schools_fit, tmp_path_factory):
    with pytest.warns(stanvi.StanVIWarning, match="diverged"):
        careless = stanvi.nuts(schools, seed=1, draws=100, adapt_delta=0.5, sampler="embedded")
    results = {
        "fit": schools_fit.redraw(200, seed=1),
        "sample": schools_fit.refine(seed=1, exact=True, draws=400),
        "nuts": careless,
    }
    folder = tmp_path_factory.mktemp("csv")
    return {kind: (own, own.write_csv(folder / kind)) for kind, own in results.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_cmdstanpy_reads_every_digit(written, kind):
    result, paths = written[kind]
    assert isinstance(cmdstanpy.from_csv(paths[0].parent), cmdstanpy.CmdStanMCMC)
    read = cmdstanpy.from_csv(list(map(str, paths)))
    np.testing.assert_array_equal(read.draws_xr()["theta"], result.draws_xr()["theta"])
    np.testing.assert_array_equal(read.draws_pd()["lp__"], result.draws_pd()["lp__"])
    if kind != "fit":
        flags = read.method_variables()["divergent__"].T
        np.testing.assert_array_equal(flags, result.sample_stats["diverging"])
    assert kind != "nuts" or read.divergences.sum() > 0


@pytest.mark.skipif(not hasattr(az, "from_cmdstan"), reason="ArviZ 1 has no from_cmdstan")
@pytest.mark.parametrize("kind", KINDS)
def test_arviz_reads_them(written, kind):
    result, paths = written[kind]
    read = az.from_cmdstan(list(map(str, paths)))
    np.testing.assert_array_equal(read.posterior["theta"], result.draws_xr()["theta"])
    for name, values in getattr(result, "sample_stats", {}).items():
        if name in ("lp", "acceptance_rate", "step_size", "n_steps", "diverging", "energy"):
            np.testing.assert_array_equal(read.sample_stats[name], values)


@pytest.mark.parametrize("kind", KINDS)
def test_stansummary_reads_them(written, kind, prophet_folder, tmp_path):
    (result, paths), table = written[kind], tmp_path / "summary.csv"
    program = next(prophet_folder.glob("cmdstan-*/bin/stansummary*"))
    subprocess.run([program, "-s", "9", "-c", table, *paths], check=True, capture_output=True)
    means = pd.read_csv(table, comment="#", index_col=0)["Mean"]
    ours = result.summary(["lp__", "theta"])["mean"]
    np.testing.assert_allclose(means[ours.index], ours, rtol=1e-7)


def test_cmdstanr_rstan_and_brms_read_them(written):
    if not shutil.which("Rscript"):
        pytest.skip("needs R, with brms and cmdstanr")
    folders = [paths[0].parent for _, paths in written.values()]
    done = subprocess.run(["Rscript", "-e", READ_IN_R, *folders], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs R's packages brms and cmdstanr")
    assert done.returncode == 0, done.stderr
    for (result, _), readers in zip(written.values(), json.loads(done.stdout), strict=True):
        assert list(readers) == ["cmdstanr", "rstan", "brms"]
        for draws in readers.values():
            np.testing.assert_allclose(draws, result.draws_xr()["theta"][..., 1], rtol=1e-12)


def test_a_fit_is_not_passed_off_as_chains(written):
    _, (path,) = written["fit"]
    text, frame = path.read_text(), pd.read_csv(path, comment="#")
    for words in ("not a Markov chain", "algorithm = variational", "stanvi_verdict = good"):
        assert words in text
    assert frame[["accept_stat__", "stepsize__", "energy__"]].isna().all(axis=None)
    assert not frame["n_leapfrog__"].any()
    assert written["sample"][0].diagnostics.message in written["sample"][1][0].read_text()


@pytest.mark.parametrize(("kind", "label"), [("fit", "stanvi"), ("nuts", "NUTS")])
def test_a_comparison_knows_where_the_files_came_from(written, schools_fit, kind, label):
    assert stanvi.compare(written[kind][1][0].parent, schools_fit).overall.index[0] == label


def test_an_earlier_run_in_the_folder_is_replaced_whole(written, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    written["sample"][0].write_csv(tmp_path)
    (path,) = written["fit"][0].write_csv(tmp_path)
    names = {file.name for file in tmp_path.iterdir()}
    assert names == {"notes.csv", "eight_schools_1.csv", "eight_schools_1_config.json"}
    path.write_text("# CmdStan's own")
    with pytest.raises(StanVIError, match="which stanvi did not write"):
        written["fit"][0].write_csv(tmp_path)
    assert path.read_text() == "# CmdStan's own"


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_with_a_suffix_is_one_file_unless_it_ends_in_a_slash(written, kind, tmp_path):
    result = written[kind][0]
    assert result.write_csv(tmp_path / "all.csv") == [tmp_path / "all.csv"]
    assert len(pd.read_csv(tmp_path / "all.csv", comment="#")) == len(result.draws_pd())
    assert {path.parent for path in result.write_csv(f"{tmp_path}/v1.2/")} == {tmp_path / "v1.2"}


@pytest.mark.parametrize("file", sorted((ROOT / "tests/files").glob("*.nc")), ids=lambda f: f.name)
def test_results_saved_by_earlier_releases_write_them_too(file, tmp_path):
    result = stanvi.load(file)
    read = cmdstanpy.from_csv(list(map(str, result.write_csv(tmp_path)))).draws_pd()
    assert np.isfinite(read["lp__"]).all()
    np.testing.assert_array_equal(read.iloc[:, -1], result.draws_pd().iloc[:, -1])


def test_numbers_of_every_kind_survive_as_text():
    row = [np.nan, 10.0, np.inf, -0.05, -np.inf, 1e-300, 1e22, 100.05, 0.1 + 0.2, 3.0]
    (line,) = as_text([np.array([True]), np.array([row])])
    assert line.startswith(b"1,nan,10,inf,")
    np.testing.assert_array_equal(list(map(float, line.split(b","))), [1, *row])
