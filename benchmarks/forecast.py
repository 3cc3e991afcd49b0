"""Prophet on stanvi and on the CmdStan executable in its wheel: python -m benchmarks.forecast"""

import logging
import os

import numpy as np
import pandas as pd
from prophet import Prophet

from stanvi.compat import CmdStanModel

DAYS, AHEAD, NOISE = np.arange(730), 90, 0.5
RUNS = {
    "default": (0, {}),
    "Newton": (0, {"algorithm": "Newton"}),
    "MCMC": (1000, {"parallel_chains": 1, "show_progress": False}),
}


def history() -> pd.DataFrame:
    trend = 10 + 0.02 * DAYS - 0.03 * np.maximum(DAYS - 365, 0)
    seasons = np.sin(2 * np.pi * DAYS / 7) + 2 * np.sin(2 * np.pi * DAYS / 365)
    y = trend + seasons + np.random.default_rng(0).normal(0, NOISE, len(DAYS))
    return pd.DataFrame({"ds": pd.date_range("2020-01-01", periods=len(DAYS)), "y": y})


def run(on_stanvi: bool, samples: int, options: dict) -> tuple[np.ndarray, float, float]:
    """The forecast, the mean log density, and the CPU seconds of the fit."""
    model = Prophet(mcmc_samples=samples, yearly_seasonality=True)
    began = sum(os.times()[:4])
    if on_stanvi:
        model.stan_backend.model = CmdStanModel(exe_file=model.stan_backend.model.exe_file)
    model.fit(history(), seed=1, **options)
    seconds = sum(os.times()[:4]) - began
    forecast = model.predict(model.make_future_dataframe(AHEAD))["yhat"].to_numpy()
    return forecast, model.params["lp__"].mean(), seconds


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, settings in RUNS.items():
        ours, theirs = run(True, *settings), run(False, *settings)
        print(
            f"{name}: forecasts at most {np.abs(ours[0] - theirs[0]).max() / NOISE:.3f} noise sds "
            f"apart, log density {ours[1] - theirs[1]:+.3f}, "
            f"{ours[2]:.1f} s against CmdStan's {theirs[2]:.1f}",
            flush=True,
        )
