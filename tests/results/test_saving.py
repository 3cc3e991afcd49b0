import os
import pickle
import signal
from dataclasses import replace

import arviz as az
import h5py
import numpy as np
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.family.generators import GENERATORS
from stanvi.family.transforms import TRANSFORMS
from stanvi.results.draws import record_of
from tests.support import FUNNEL, RANDOM_WALK, ROOT, fit_quietly, gaussian, python

NAMES = ["draw", "chain", "draw_", "a_dim_0", "log_lik", "log_p", "record"]
TYPES = ["real", "vector[0]", "vector[1]", "matrix[2, 3]", "array[2] vector[2]"]
CHOICES = {
    "copula": list(GENERATORS),
    "transform": [*([name] for name in TRANSFORMS), ["yj", "igh"], ["igh", "igh"]],
    "rank": [0, 1, "full", "auto", "auto"],
    "conditional": [False, ["s"], ["s", "a[1]"]],
    "seed": [0, 1, 2**32, 2**63, 2**80],
    "draws": [1, 2, 3, 9],
}


def assert_same(one, other):
    assert (one.diagnostics, one.info) == (other.diagnostics, other.info)
    np.testing.assert_array_equal(one.diagnostics.elbo_trace, other.diagnostics.elbo_trace)
    assert list(one.stan_variables()) == list(other.stan_variables())
    for name, draws in one.stan_variables().items():
        np.testing.assert_array_equal(draws, other.stan_variable(name), strict=True)
    points = one.approximation.sample(5, seed=2)
    np.testing.assert_array_equal(points, other.approximation.sample(5, seed=2))
    np.testing.assert_array_equal(
        one.approximation.log_density(points), other.approximation.log_density(points)
    )


@pytest.mark.parametrize("turn", range(max(map(len, [*CHOICES.values(), TYPES]))))
def test_any_fit_comes_back_whole(tmp_path, turn):
    """The turns take every value of every option, and give every name every type."""
    options = {name: values[turn % len(values)] for name, values in CHOICES.items()}
    outputs = {name: TYPES[(turn + k) % len(TYPES)] for k, name in enumerate(NAMES)}
    declared = " ".join(f"{kind} {name};" for name, kind in outputs.items())
    code = f"""parameters {{ real<lower=0> s; vector[2] a; }}
        model {{ s ~ lognormal(0, 0.3); a ~ normal(0, s); }}
        generated quantities {{ int k = poisson_rng(s); {declared} }}"""
    fit = fit_quietly(stanvi.Model(code=code), max_steps=90, **options)
    fit.save(tmp_path / "é fit.nc")
    assert_same(fit, stanvi.load(tmp_path / "é fit.nc"))
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


def test_the_version_1_file_opens():
    """This file and these figures never change: every later release must open it."""
    fit = stanvi.load(ROOT / "tests/files/format-1.nc")
    assert (fit.info.copula, fit.info.transform, fit.info.rank) == ("t", ("yj", "igh"), 1)
    assert fit.info.drivers == ("tau", "mu")
    assert fit.stan_variable("theta").shape == (20, 8)
    theta, points = (
        fit.stan_variable("theta"),
        np.column_stack(
            [fit.stan_variable("mu"), np.log(fit.stan_variable("tau")), fit.stan_variable("eta")]
        ),
    )
    np.testing.assert_allclose(theta, points[:, :1] + np.exp(points[:, 1:2]) * points[:, 2:])
    stored = fit.to_arviz().sample_stats["log_q"].values[0]
    np.testing.assert_allclose(fit.approximation.log_density(points), stored, rtol=1e-9)
    assert fit.redraw(seed=1).stan_variable("mu").mean() == pytest.approx(4.4, abs=0.4)


def test_the_version_2_file_opens():
    """This file and these figures never change either."""
    fit = stanvi.load(ROOT / "tests/files/format-2.nc")
    assert (fit.info.rank, fit.info.links) == (4, 305)
    stored = fit.to_arviz().sample_stats["log_q"].values[0]
    np.testing.assert_allclose(fit.approximation.log_density(fit.stan_variable("x")), stored)
    steps = np.diff(fit.redraw(seed=1).stan_variable("x"), axis=1)
    np.testing.assert_allclose(steps.std(axis=0), 1, rtol=0.1)


def test_the_version_3_file_opens():
    """Nor do these. It holds chains, and a fit whose curvature layer has a part of every kind."""
    result = stanvi.load(ROOT / "tests/files/format-3.nc")
    assert (result.method, result.sample_stats["lp"].shape) == ("refined", (20, 2))
    fit, model = result.fit, result.fit._record.origin.model()
    prior, data = fit._record.member.gaussian_layer.terms
    assert (len(prior.tabulated), len(data.blocks), len(data.scales.budgets)) == (1, 1, 1)
    np.testing.assert_allclose(
        fit.approximation.log_density(fit._record.table.values),
        fit._record.statistics["log_q"],
        rtol=1e-9,
    )
    np.testing.assert_allclose(
        model.backend.log_density(result._record.table.values),
        result.sample_stats["lp"].ravel(),
    )
    assert fit.redraw(seed=1).stan_variable("r").mean() == pytest.approx(0.22, abs=0.05)


def test_the_version_4_file_opens():
    """Nor do these. It holds an interpolated layer, data as arrays, and a prediction."""
    result = stanvi.load(ROOT / "tests/files/format-4.nc")
    scale, walk = result.stan_variable("s"), result.stan_variable("x")
    np.testing.assert_allclose(result.stan_variable("scaled"), np.outer(scale, [10, 20]))
    ones = np.arange(1, 1100)  # Stan's basis for a vector that sums to zero is Helmert's
    free = (walk.cumsum(axis=1)[:, :-1] - ones * walk[:, 1:]) / np.sqrt(ones * (ones + 1))
    points = np.column_stack([np.log(scale), free])
    stored = result.to_arviz().sample_stats["log_q"].values[0]
    np.testing.assert_allclose(result.approximation.log_density(points), stored, rtol=1e-5)
    again = result.redraw(seed=1, draws=500)
    assert again.stan_variable("s").mean() == pytest.approx(0.213, abs=0.005)


def test_the_version_5_file_opens():
    """Nor do these. It holds chains from a mixture, each of whose modes has a mirror image."""
    result = stanvi.load(ROOT / "tests/files/format-5.nc")
    for each in (result, result.fit):
        np.testing.assert_allclose(each.modes[["mass", "copies"]], [[0.7, 2], [0.3, 2]], atol=0.01)
        np.testing.assert_allclose(each.modes["x"], [9, 0], atol=0.3)
    own = record_of(result.fit)
    found = result.fit.approximation.log_density(own.table.values)
    np.testing.assert_allclose(found, own.statistics["log_q"], rtol=1e-9)
    is_second = own.modes[1].cell.contains(own.table.values)
    np.testing.assert_array_equal(is_second, own.table.values[:, 0] < 4.5)
    assert (result.fit.redraw(seed=1).stan_variable("x") > 4.5).mean() == pytest.approx(
        0.7, abs=0.01
    )


def test_the_version_6_file_opens():
    """Nor do these. It holds three maps, and the stages of its fit."""
    fit = stanvi.load(ROOT / "tests/files/format-6.nc")
    own = record_of(fit)
    kinds = [type(each).__name__ for each in own.member.maps]
    assert kinds == ["CurvatureLayer", "Warp", "ConditionalLayer"]
    points = own.origin.model().backend.points_of(own.table.values[:, :10])
    found = fit.approximation.log_density(points)
    np.testing.assert_allclose(found, own.statistics["log_q"], rtol=1e-9)
    assert fit.redraw(seed=1).stan_variable("mu").mean() == pytest.approx(4.4, abs=0.4)


def test_the_version_7_file_opens():
    """Nor do these. It holds a learned layer with every part, and with random values."""
    fit = stanvi.load(ROOT / "tests/files/format-7.nc")
    own = record_of(fit)
    assert len(own.member.maps[0].parts) == 6
    found = fit.approximation.log_density(own.table.values)
    np.testing.assert_allclose(found, own.statistics["log_q"], rtol=1e-9)


def test_the_version_8_file_opens():
    """Nor do these. It holds chains that were judged for two names alone."""
    result = stanvi.load(ROOT / "tests/files/format-8.nc")
    for found in (result.diagnostics, result.fit.diagnostics):
        assert found.judged == found.focus == ("mu", "theta[1]")
    assert (result.method, result.stan_variable("theta").shape) == ("refined", (20, 8))
    longer = stanvi.sample(result, seed=2)
    assert longer.diagnostics.focus == ("mu", "theta[1]")
    assert longer.stan_variable("mu").mean() == pytest.approx(4.4, abs=0.4)


def test_an_older_verdict_is_said_to_cover_the_parameters_alone():
    found = stanvi.load(ROOT / "tests/files/format-6.nc").diagnostics
    assert (found.judged, found.focus) == (("mu", "tau", "eta"), ())


def test_a_run_of_nuts_that_was_cut_short_is_still_so_when_it_is_loaded(regression_nuts, tmp_path):
    stanvi.NutsFit(replace(record_of(regression_nuts), ending="timeout")).save(tmp_path / "run.nc")
    found = stanvi.load(tmp_path / "run.nc").diagnostics
    assert (found.verdict, found.ending) == ("approximate", "timeout")


def test_a_fit_with_links_comes_back_whole(tmp_path):
    fit = stanvi.fit(stanvi.Model(code=RANDOM_WALK, data={"T": 200}), seed=1, draws=10)
    assert fit.info.links
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, stanvi.load(tmp_path / "fit.nc"))
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


def test_a_table_on_its_own_pages_comes_back_whole(tmp_path):
    fit = stanvi.fit(gaussian(np.arange(150.0), np.eye(150)), seed=1)
    assert fit.stan_variable("theta").nbytes > 2**22
    np.testing.assert_allclose(fit.stan_variable("theta").mean(axis=0), np.arange(150), atol=0.07)
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, stanvi.load(tmp_path / "fit.nc"))
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


def test_arviz_opens_the_file(regression_fit, tmp_path):
    regression_fit.save(tmp_path / "fit.nc")
    opened = az.from_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(opened.posterior["beta"][0], regression_fit.stan_variable("beta"))
    assert opened.log_likelihood["log_lik"].shape == (1, 4000, 60)
    assert opened.posterior.attrs["verdict"] == "good"


def test_a_saved_fit_continues_and_makes_more_draws(tmp_path):
    early = fit_quietly(stanvi.Model(code=FUNNEL), max_steps=5, draws=10, transform="identity")
    early.save(tmp_path / "fit.nc")
    loaded = stanvi.load(tmp_path / "fit.nc")
    assert loaded.redraw(500, seed=1).stan_variable("x").shape == (500, 9)
    finished = stanvi.fit(loaded, seed=2)
    assert finished.diagnostics.converged
    assert finished.info.transform == ("identity",)
    assert finished.stan_variable("v").std() == pytest.approx(3, rel=0.05)
    again = stanvi.fit(finished, seed=3)
    assert again.diagnostics.converged
    assert (
        again.diagnostics.steps <= 32 < finished.diagnostics.steps
    )  # three windows are the fewest


def test_a_python_model_is_asked_for_again(tmp_path):
    model = gaussian(np.zeros(2), np.eye(2))
    stanvi.fit(model, seed=1).save(tmp_path / "fit.nc")
    loaded = stanvi.load(tmp_path / "fit.nc")
    with pytest.raises(StanVIError, match=r"needs the stanvi\.Model"):
        loaded.redraw()
    with pytest.raises(StanVIError, match="not those of this fit"):
        loaded.redraw(model=gaussian(np.zeros(3), np.eye(3)))
    assert loaded.redraw(7, model=model).stan_variable("theta").shape == (7, 2)


def test_truncated_damaged_foreign_and_newer_files(schools_fit, regression_nuts, tmp_path):
    file = tmp_path / "fit.nc"
    schools_fit.save(file)
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(schools_fit.stan_variable("mu")[:4].tobytes()) + 3] ^= 1
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:20], "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (b"", "not a saved fit"),
        (pickle.dumps(print), "not a saved fit"),
    ):
        file.write_bytes(content)
        with pytest.raises(StanVIError, match=message):
            stanvi.load(file)
    file.write_bytes(whole)
    with h5py.File(file, "r+") as stored:
        stored.attrs["stanvi_format"] = 9
    with pytest.raises(StanVIError, match=r"format 9.*Upgrade"):
        stanvi.load(file)
    regression_nuts.draws_xr().to_netcdf(file, engine="h5netcdf")
    with pytest.raises(StanVIError, match="not a fit that stanvi saved"):
        stanvi.load(file)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX resource limits and signals")
@pytest.mark.parametrize("handler", ["SIG_IGN", "SIG_DFL"], ids=["full disk", "killed"])
def test_a_failed_save_leaves_the_old_file_whole(schools_fit, tmp_path, handler):
    file = tmp_path / "fit.nc"
    schools_fit.save(file)
    before = file.read_bytes()
    script = f"""
import resource, signal, sys, stanvi
fit = stanvi.load(sys.argv[1]).redraw(seed=5)
signal.signal(signal.SIGXFSZ, signal.{handler})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
fit.save(sys.argv[1])"""
    result = python("-B", "-c", script, file)
    assert file.read_bytes() == before
    if handler == "SIG_IGN":
        assert "StanVIError: cannot write" in result.stderr
        assert list(tmp_path.iterdir()) == [file]
    else:
        assert result.returncode == -signal.SIGXFSZ
