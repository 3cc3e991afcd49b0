"""Cross-validation that Ctrl-C or a timeout ends. The clock here is the tests' own."""

import signal
import time
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

from stanvi import StanVIError, StanVIWarning
from stanvi.checking import fold
from stanvi.methods import executing

FOLDS, HOUR = np.arange(40) % 4, 3600


@pytest.fixture
def clock(monkeypatch):
    """It stands still until a test moves it."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(executing, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


def before_fit(monkeypatch, row, action):
    """Does this as the refit begins whose first held-out observation has that number."""
    original = fold.run_fit

    def acting(model, *given, **more):
        if model.data["stanvi_places"][0, 0] == row:
            action()
        return original(model, *given, **more)

    monkeypatch.setattr(fold, "run_fit", acting)


def check_two_folds_are_kept(score, truth):
    assert list(score.refits["method"]) == ["weighted"] * 2 + ["importance"] * 2
    exact = truth.pointwise(FOLDS)
    np.testing.assert_allclose(score.pointwise[FOLDS < 2], exact[FOLDS < 2], atol=0.1)
    assert np.median(np.abs(score.pointwise - exact)[FOLDS >= 2]) < 0.2


@pytest.mark.parametrize("cause", ["was interrupted", "reached its timeout"])
def test_kfold_keeps_its_finished_refits(linear, clock, monkeypatch, cause):
    truth, fit = linear("known_variance", "fit")
    if cause == "was interrupted":
        before_fit(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGINT))
    else:
        before_fit(monkeypatch, 2, lambda: setattr(clock, "now", 2 * HOUR))
    with pytest.warns(StanVIWarning, match=rf"unreliable. Only 2 of 4 .* it {cause}.*\(2, 3\)"):
        check_two_folds_are_kept(fit.kfold(FOLDS, seed=1, timeout=HOUR), truth)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, TimeoutError])
def test_an_executors_finished_refits_are_kept_and_the_rest_cancelled(linear, clock, stop):
    class Stalled(Future):
        def result(self, timeout=None):
            raise stop

    def submit(work, job):
        futures.append(Future() if len(futures) < 2 else Stalled())
        if len(futures) <= 2:
            futures[-1].set_result(work(job))
        return futures[-1]

    (truth, fit), futures = linear("known_variance", "fit"), []
    with pytest.warns(StanVIWarning, match="Only 2 of 4 folds"):
        score = fit.kfold(FOLDS, seed=1, timeout=HOUR, executor=SimpleNamespace(submit=submit))
    check_two_folds_are_kept(score, truth)
    assert [future.cancelled() for future in futures] == [False, False, True, True]


def test_loo_falls_back_on_its_weights(linear, clock, monkeypatch):
    fit = linear("known_variance", "fit")[1]
    before_fit(monkeypatch, 40, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(StanVIWarning, match=r"not refitted \(log_lik\[40\].*it was interrupted"):
        score = fit.loo(seed=1)
    with pytest.warns(StanVIWarning, match="Raise max_refits"):
        np.testing.assert_array_equal(score.pointwise, fit.loo(seed=1, max_refits=0).pointwise)


def test_a_timeout_must_be_a_positive_number(linear):
    with pytest.raises(StanVIError, match="timeout must be a positive number"):
        linear("known_variance", "fit")[1].loo(timeout=0)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_the_processes_end_quietly_with_jobs_left_undone(clock):
    results = executing.run_all(time.sleep, [HOUR] * 20, None, deadline=clock.now)
    assert [str(result) for result in results] == ["it reached its timeout"] * 20
