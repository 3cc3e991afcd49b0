"""Prophet on stanvi, against the real CmdStan executable that its wheel carries."""

import os

import numpy as np
import pandas as pd
import pytest

from stanvi.compat import CmdStanModel
from stanvi.results.measures import worst_error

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


def both(**options):
    theirs = prophet.Prophet(n_changepoints=5, **options).fit(HISTORY, seed=1)
    ours = prophet.Prophet(n_changepoints=5, **options)
    ours.stan_backend.model = CmdStanModel(exe_file=ours.stan_backend.model.exe_file)
    return ours.fit(HISTORY, seed=1), theirs


def gap(ours, theirs):
    """The largest between the forecasts, in standard deviations of the noise."""
    future = ours.make_future_dataframe(30)
    return np.abs(ours.predict(future)["yhat"] - theirs.predict(future)["yhat"]).max() / 0.5


def test_its_default_forecast_is_cmdstans_from_a_maximum_at_least_as_high():
    ours, theirs = both()
    assert gap(ours, theirs) < 0.1
    assert 0 <= ours.params["lp__"].item() - theirs.params["lp__"].item() + 1e-5 < 1


@pytest.mark.long
def test_its_forecast_by_mcmc_is_cmdstans():
    ours, theirs = both(mcmc_samples=600)
    assert ours.params["delta"].shape == theirs.params["delta"].shape
    assert gap(ours, theirs) < 0.1


@pytest.fixture
def pair(prophet_folder):
    """Our model and CmdStan's, with data for them."""
    made = prophet.Prophet(n_changepoints=5).preprocess(HISTORY)
    data = {name: np.asarray(value) for name, value in vars(made).items()}
    ours = CmdStanModel(stan_file=prophet_folder / "prophet.stan")
    return ours, prophet.Prophet().stan_backend.model, data


@pytest.mark.parametrize("jacobian", [True, False])
def test_log_prob_is_the_executables(pair, jacobian):
    ours, theirs, data = pair
    values = dict(k=0.1, m=0.5, delta=np.linspace(-1, 2, 5), sigma_obs=0.3, beta=np.ones(data["K"]))
    exact = theirs.log_prob(values, data, jacobian=jacobian, sig_figs=17)
    pd.testing.assert_frame_equal(ours.log_prob(values, data, jacobian=jacobian), exact, rtol=1e-9)


def test_we_go_on_from_the_executables_results(pair, tmp_path):
    ours, theirs, data = pair
    data |= {"S": 1, "t_change": [0.5], "tau": 10}  # so that the mode is not on a kink
    mode = theirs.optimize(data, jacobian=True, algorithm="Newton", inits=0, sig_figs=17)
    exact, draws = (own.laplace_sample(data, mode, 2000, seed=1) for own in (theirs, ours))
    assert draws.column_names == exact.column_names
    assert worst_error(draws.draws(), exact.draws()) < 0.15

    (tmp_path / "more.stan").write_text(
        "parameters { real k; } generated quantities { real twice = 2 * k; }"
    )
    options = dict(chains=2, iter_warmup=30, iter_sampling=9, max_treedepth=3, save_warmup=True)
    chains = theirs.sample(data, seed=1, show_progress=False, **options)
    more = CmdStanModel(stan_file=tmp_path / "more.stan").generate_quantities(previous_fit=chains)
    np.testing.assert_allclose(more.stan_variable("twice"), 2 * chains.stan_variable("k"))
