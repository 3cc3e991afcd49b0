"""The native engine on a real CmdStan. A build takes most of a minute, so all share three."""

import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import loky
import numpy as np
import pytest
from filelock import FileLock
from scipy import stats

import stanvi
from stanvi import StanVIError
from stanvi.stan.language.names import bracketed
from stanvi.stan.model import opened
from tests.support import ROOT, central_differences, error, python

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("shared_builds"),
    pytest.mark.filterwarnings("ignore:.*is approximate"),
]

TUPLES = ROOT / "tests/files/programs/tuples.stan"
TUPLES_DATA = TUPLES.with_suffix(".json")
TRUTH = {
    "t:1": stats.norm(1.5, 0.5),
    "t:2[1]": stats.norm(3, 1),
    "t:2[2]": stats.norm(4, 1),
    "z.real": stats.norm(5, 1),
    "z.imag": stats.norm(6, 1),
    "mu": stats.norm(2, 3**-0.5),
    **{f"cv[{i}].real": stats.norm(2 * i - 1, 0.1) for i in (1, 2)},
    **{f"cv[{i}].imag": stats.norm(2 * i, 0.1) for i in (1, 2)},
    **{f"a[{i}]:1": stats.lognorm(0.3, scale=np.exp(i)) for i in (1, 2)},
    **{f"a[{i}]:2[{k}]": stats.beta(1, 2) for i in (1, 2) for k in (1, 2, 3)},
    **{f"m[{i},{j}]": stats.norm(10 * i + j, 0.1) for i in (1, 2) for j in (1, 2, 3)},
    "w[2].imag": stats.norm(12, 2),
    "r": stats.norm(2, (4 / 3) ** 0.5),
}

# Both engines run this. It has what would need TBB or SUNDIALS, and a name that C++ has a use for.
ORDINARY = """functions {
#include parts.stan
}
data { int<lower=1> N; array[N] real y; int pick; }
parameters { real final; real<lower=0> rate; array[2] vector[2] rows; }
transformed parameters { real left = ode_bdf(decay, [1]', 0, {1.0}, rate)[1, 1]; }
model {
  profile("likelihood") { target += reduce_sum(part, y, 1, checked(final) + left); }
  rate ~ gamma(4, 4);
  for (i in 1 : 2) rows[i] ~ normal(y[pick], i);
}
generated quantities { real drawn = normal_rng(final, rate); }
"""
PARTS = """vector decay(real t, vector x, real rate) { return -rate * x; }
real part(array[] real y, int first, int last, real mean) { return normal_lpdf(y | mean, 1); }
real checked(real x) {
  if (x > 50) { print("at ", x); reject("far out"); }
  return x;
}
"""
DATA = {"N": 3, "y": [1.0, 2.0, 4.0], "pick": 2}


@pytest.fixture
def shared_builds(cmdstan, tmp_path_factory, monkeypatch):
    """Parallel workers share these too. CmdStan is seen through links, in a folder that has a space
    in its name, and to which no build may add a file."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    monkeypatch.setenv("STANVI_CACHE", str(base / "native builds"))
    with FileLock(base / "linking.lock"):
        if not (linked := base / "my cmdstan").exists():
            shutil.copytree(cmdstan.resolve(), linked, copy_function=os.symlink)
    monkeypatch.setenv("CMDSTAN", str(linked))
    yield
    assert not [
        entry.path
        for folder, _, _ in os.walk(linked)
        for entry in os.scandir(folder)
        if entry.is_file(follow_symlinks=False)
    ]


@pytest.fixture
def tuples():
    return stanvi.Model(TUPLES, TUPLES_DATA)


@pytest.fixture
def ordinary(tmp_path):
    (tmp_path / "parts.stan").write_text(PARTS)
    (tmp_path / "ordinary.stan").write_text(ORDINARY)
    return tmp_path / "ordinary.stan"


def worst_error(result):
    """A fit that admits to being approximate is let off the simplexes, whose shape is awkward."""
    draws, is_good = result.draws_pd(), result.diagnostics.verdict == "good"
    names = [name for name in TRUTH if is_good or "]:2[" not in name]
    return max(error(draws[name].to_numpy(), TRUTH[name]) for name in names)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_tuples_and_complex_numbers_have_their_right_posterior(tuples, seed):
    assert tuples.engine == "native"
    assert worst_error(stanvi.fit(tuples, seed=seed)) < 0.12
    result = stanvi.sample(tuples, seed=seed)
    assert result.diagnostics.verdict == "good"
    assert worst_error(result) < 0.12


def test_such_a_result_is_saved_exported_and_gone_on_from(tuples, tmp_path):
    data = {"d": (1.5, [3, 4]), "c": 5 + 6j, "y": [1, 2, 3], "e": [(0.3, 1), (0.3, 2)]}
    stanvi.fit(TUPLES, data, seed=1, inits={"z": 5 + 6j}).save(tmp_path / "fit.nc")
    fit = stanvi.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.stan_variable("w").mean(axis=0), [5 + 6j, 10 + 12j], atol=0.2)
    assert fit.to_arviz().posterior["p:2"][0, 0].values.tolist() == [2, 4]
    assert worst_error(fit.redraw(seed=2)) < 0.12
    assert worst_error(stanvi.fit(tuples, seed=3, inits=fit)) < 0.12


def test_the_command_keeps_its_json_apart_from_the_prints(tuples, tmp_path):
    arguments = "--data", TUPLES_DATA, "--seed", "1", "--json", "--output-dir", tmp_path
    done = python("-m", "stanvi", "sample", TUPLES, *arguments)
    record = json.loads(done.stdout)
    assert done.stderr == "loaded\n"  # and no notice, as the build is cached
    for name, exact in TRUTH.items():
        assert abs(record["summary"][name]["mean"] - exact.mean()) < 0.12 * exact.std()
    assert ",a.2:2.3," in Path(record["csv_files"][0]).read_text()


def test_threads_and_worker_processes_give_what_one_thread_does(tuples):
    def means(fits):
        return [fit.stan_variable("mu").mean() for fit in fits]

    alone = means(stanvi.fit(tuples, seed=seed, threads=1) for seed in (1, 2))
    for executor in (ThreadPoolExecutor(2), loky.ProcessPoolExecutor(2)):
        with executor:
            fits = stanvi.fit_many(TUPLES, [TUPLES_DATA] * 2, seeds=[1, 2], executor=executor)
        assert means(fits) == pytest.approx(alone, rel=1e-9)


def test_threads_that_load_and_evaluate_at_once_agree(ordinary):
    points = np.random.default_rng(1).normal(size=(200, 6))
    shared = opened(stanvi.Model(ordinary, DATA, engine="native")).backend
    assert shared.thread_safe

    def evaluate(turn):
        fresh = opened(stanvi.Model(ordinary, DATA, engine="native")).backend
        backend = shared if turn % 2 else fresh
        rows = backend.constrain(points, 1)[0]  # whose solver is the first to need a stack
        return np.column_stack([rows, *backend.log_density_gradient(points)])

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(evaluate, range(8)):
            np.testing.assert_array_equal(found, evaluate(1))


def test_the_gradient_and_the_transforms_are_consistent(tuples):
    backend = opened(tuples).backend
    point = np.random.default_rng(1).normal(size=backend.dimension)
    for calls in (backend, backend.without_jacobian()):
        values, gradients = calls.log_density_gradient(point[None])
        assert values == calls.log_density(point[None])
        slopes = central_differences(lambda x, calls=calls: calls.log_density(x[None])[0], point)
        np.testing.assert_allclose(gradients[0], slopes, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(backend.points_of(backend.parameters(point[None]))[0], point)


def test_the_log_density_is_the_one_that_is_written(tuples):
    point = np.random.default_rng(1).normal(size=(2, opened(tuples).dimension))
    backend = opened(tuples).backend
    values = dict(zip(map(bracketed, backend.columns), backend.parameters(point).T, strict=False))
    wanted = sum(TRUTH[name].logpdf(each) for name, each in values.items() if "]:2[" not in name)
    assert np.diff(backend.without_jacobian().log_density(point)) == pytest.approx(np.diff(wanted))


def test_it_agrees_with_the_embedded_engine(ordinary):
    native, embedded = (
        opened(stanvi.Model(ordinary, DATA, engine=engine)).backend
        for engine in ("native", "embedded")
    )
    points = np.random.default_rng(1).normal(size=(5, 6))
    assert (native.columns, native.coordinates) == (embedded.columns, embedded.coordinates)
    found, wanted = (
        np.column_stack([*calls.log_density_gradient(points), calls.constrain(points, 7)[0]])
        for calls in (native, embedded)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    jacobian = native.log_density(points) - native.without_jacobian().log_density(points)
    np.testing.assert_allclose(jacobian, points[:, 1])  # the log of the rate
    values = {"final": 1, "rate": np.e, "rows": [[2, 3], [4, 5]]}
    np.testing.assert_allclose(native.unconstrain(values), [1, 1, 2, 3, 4, 5])


def test_errors_and_rejections_have_the_users_lines(ordinary, capsys):
    backend = opened(stanvi.Model(ordinary, DATA, engine="native")).backend
    far = np.array([60.0, 0, 0, 0, 0, 0])
    assert backend.log_density(far[None]) == -np.inf
    assert capsys.readouterr().out == "at 60\n"
    assert re.search(
        r"far out.*parts\.stan, line 4.*ordinary\.stan, line 8", backend.rejection(far)
    )
    with pytest.raises(StanVIError, match="N must be at least 1, but has 0"):
        stanvi.Model(ordinary, {"N": 0, "y": [], "pick": 1}, engine="native")
    with pytest.raises(StanVIError, match=r"index 9 out of range.*ordinary\.stan, line 10"):
        stanvi.fit(stanvi.Model(ordinary, DATA | {"pick": 9}, engine="native"), seed=1)
    with pytest.raises(StanVIError, match=r"y should be shape \(2\), but is shape \(3\)"):
        stanvi.Model(ordinary, DATA | {"N": 2}, engine="native")


@pytest.mark.filterwarnings("ignore:The evidence is unreliable")
def test_loo_and_the_evidence_share_one_more_build_and_say_so(tuples, capsys):
    result, y = stanvi.sample(tuples, seed=1), np.array([1, 2, 3])
    exact = stats.norm((y.sum() - y) / 2, 1.5**0.5).logpdf(y).sum()
    assert result.loo(seed=1, max_refits=0).elpd == pytest.approx(exact, abs=0.15)
    message = result.log_evidence(seed=1).message
    assert "no prior on part of a, mu" in message
    assert "cut off" not in message
    (notice,) = capsys.readouterr().err.splitlines()
    assert re.match(r"stanvi: compiling a variant of .*tuples\.stan for loo", notice)
