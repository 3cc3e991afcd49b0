"""Prophet on stanvi, against the real CmdStan executable that its wheel carries."""

import os

import cmdstanpy
import numpy as np
import pandas as pd
import pytest

from stanvi.compat import CmdStanModel

prophet = pytest.importorskip("prophet")

DAYS = np.arange(120)
TREND = 10 + 0.05 * DAYS - 0.08 * np.maximum(DAYS - 60, 0)
NOISE = np.random.default_rng(1).normal(0, 0.5, len(DAYS))
HISTORY = pd.DataFrame(
    {"ds": pd.date_range("2020-01-01", periods=120), "y": TREND + np.sin(DAYS * 0.9) + NOISE}
)


@pytest.fixture(autouse=True)
def no_cmdstan_afterwards():
    """Prophet names its own in the environment."""
    yield
    os.environ.pop("CMDSTAN", None)


def both(monkeypatch, **options):
    theirs = prophet.Prophet(n_changepoints=5, **options).fit(HISTORY, seed=1)
    monkeypatch.setattr(cmdstanpy, "CmdStanModel", CmdStanModel)
    ours = prophet.Prophet(n_changepoints=5, **options).fit(HISTORY, seed=1)
    assert isinstance(ours.stan_backend.model, CmdStanModel)
    return ours, theirs


def gap(ours, theirs):
    """The largest between the forecasts, in standard deviations of the noise."""
    future = ours.make_future_dataframe(30)
    return np.abs(ours.predict(future)["yhat"] - theirs.predict(future)["yhat"]).max() / 0.5


def test_its_default_forecast_is_cmdstans_from_a_maximum_at_least_as_high(monkeypatch):
    ours, theirs = both(monkeypatch)
    assert gap(ours, theirs) < 0.1
    assert 0 <= ours.params["lp__"].item() - theirs.params["lp__"].item() + 1e-5 < 1


def test_its_forecast_by_mcmc_is_cmdstans(monkeypatch):
    ours, theirs = both(monkeypatch, mcmc_samples=600)
    assert ours.params["delta"].shape == theirs.params["delta"].shape
    assert gap(ours, theirs) < 0.1


def test_log_prob_is_the_executables(prophet_folder):
    backend = prophet.Prophet().stan_backend
    made = prophet.Prophet(n_changepoints=5).preprocess(HISTORY)
    data = {name: np.asarray(value) for name, value in vars(made).items()}
    values = dict(k=0.1, m=0.5, delta=np.linspace(-1, 2, 5), sigma_obs=0.3, beta=np.ones(made.K))
    ours = CmdStanModel(stan_file=prophet_folder / "prophet.stan")
    for jacobian in (True, False):
        exact = backend.model.log_prob(values, data, jacobian=jacobian, sig_figs=17)
        pd.testing.assert_frame_equal(
            ours.log_prob(values, data, jacobian=jacobian), exact, rtol=1e-9
        )
