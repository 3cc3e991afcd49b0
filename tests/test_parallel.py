import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.stan import threads
from tests.support import REGRESSION, fit_quietly, regression_data

MEAN = "data { real y; }\n#include body.stan"
BODY = "parameters { real mu; } model { y ~ normal(mu, 1); }"


@pytest.fixture
def program(tmp_path):
    (tmp_path / "body.stan").write_text(BODY)
    (tmp_path / "mean.stan").write_text(MEAN)
    return tmp_path / "mean.stan"


def means(fits):
    return [round(fit.stan_variable("mu").mean()) for fit in fits]


def test_draws_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "_CHEAP_CALL", 0)  # so they are used, however fast the machine
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1e-9)
    model = stanvi.Model(code=REGRESSION, data=regression_data(size=500))
    one, three = (
        fit_quietly(model, threads=n, draws=200, variables=["beta", "y_rep"]) for n in (1, 3)
    )
    assert one.diagnostics == three.diagnostics
    np.testing.assert_array_equal(one.stan_variable("y_rep"), three.stan_variable("y_rep"))


def test_starts_on_threads_of_their_own_give_the_same_fit(clock):
    def funnel(x):
        clock.advance(1e-3)
        squares = x[1:] @ x[1:] * np.exp(-x[0])
        gradient = np.append(squares / 2 - x[0] - 30, -x[1:] * np.exp(-x[0]))
        return -(squares + x[0] ** 2) / 2 - 30 * x[0], gradient

    model = stanvi.Model.from_function(funnel, 61)
    one, two = (fit_quietly(model, threads=n, draws=50, max_steps=30) for n in (1, 2))
    assert one.diagnostics == two.diagnostics
    np.testing.assert_array_equal(one.stan_variable("theta"), two.stan_variable("theta"))


def test_slow_gradients_are_shared_out(clock, monkeypatch):
    seen, submit = set(), ThreadPoolExecutor.submit

    def at_once(pool, work):
        """Or a busy machine could leave the first thread to do it all."""
        (job := submit(pool, work)).result()
        return job

    def log_density(x):
        seen.add(threading.get_ident())
        clock.advance(1e-3)
        return -x @ x, -2 * x

    monkeypatch.setattr(ThreadPoolExecutor, "submit", at_once)
    stanvi.fit(stanvi.Model.from_function(log_density, 2), seed=1, threads=2, draws=10)
    assert len(seen) == 2


def test_local_processes_match_single_fits_and_keep_the_rest_when_one_fails(program, tmp_path):
    (tmp_path / "d.json").write_text(json.dumps({"y": 7}))
    data = [
        {"y": 3, "unused": threading.Lock()},
        {"Y": 1},
        tmp_path / "d.json",
        tmp_path / "absent.json",
    ]
    with pytest.warns(
        StanVIWarning, match="2 of 4 fits failed, at positions 1, 3.*y is missing.*'Y'"
    ):
        fits = stanvi.fit_many(program, data, seeds=[1, 2, 3, 4], draws=500)
    assert means(fits[::2]) == [3, 7]
    assert all(isinstance(failure, StanVIError) for failure in fits[1::2])
    alone = stanvi.fit(program, {"y": 7}, seed=3, draws=500)
    np.testing.assert_array_equal(fits[2].stan_variable("mu"), alone.stan_variable("mu"))
    assert means([fits[2].redraw(seed=1)]) == [7]


def test_a_worker_that_dies_costs_only_its_own_fit():
    doomed = np.random.default_rng(2).spawn(4)[1].uniform(-2, 2)  # the first point of seed 2

    def log_density(x):
        if x[0] == doomed:
            os._exit(1)
        return -x @ x, -2 * x

    with pytest.warns(StanVIWarning, match="1 of 3 fits failed, at positions 1"):
        fits = stanvi.fit_many(stanvi.Model.from_function(log_density, 1), seeds=[1, 2, 3])
    assert [isinstance(fit, stanvi.Fit) for fit in fits] == [True, False, True]


def test_any_executor_and_one_seed_for_all(program):
    model, data = stanvi.Model(program, {"y": 0}), [{"y": 1}, {"y": 5}]
    with ThreadPoolExecutor(2) as pool:
        first, second = (stanvi.fit_many(model, data, seed=1, executor=pool) for _ in range(2))
        assert means(stanvi.fit_many(model, seeds=range(2), executor=pool)) == [0, 0]
    assert means(first) == [1, 5]
    assert first[0].info.seed == second[0].info.seed != first[1].info.seed


def test_dask_workers_need_no_shared_disk(program):
    distributed = pytest.importorskip("distributed")
    model = stanvi.Model(program, {"y": 0})
    for file in program.parent.glob("*.stan"):
        file.unlink()
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        for executor in (client, client.get_executor()):
            fits = stanvi.fit_many(model, [{"y": y} for y in range(3)], seed=1, executor=executor)
            assert means(fits) == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "list of data sets, or seeds"),
        ({"data": [{}, {}], "seeds": [1]}, "2 data sets but 1 seeds"),
        ({"seeds": [1], "drawz": 1}, "no option drawz"),
        ({"seeds": [1], "executor": 4}, "submit"),
    ],
)
def test_wrong_requests(schools, options, message):
    with pytest.raises(StanVIError, match=message):
        stanvi.fit_many(schools, **options)
