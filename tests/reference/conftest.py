from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import stanvi


class Compiled(NamedTuple):
    model: stanvi.Model
    executable: Path
    data: dict
    fit: stanvi.Fit


@pytest.fixture(scope="session")
def prophet(prophet_folder):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 80)
    x = rng.normal(size=(80, 2))
    data = {"T": 80, "K": 2, "t": t, "cap": 0 * t, "S": 1, "t_change": [0.5], "X": x, "tau": 1}
    data |= {"y": 1 + t + x @ [0.3, -0.2] + rng.normal(0, 0.1, 80), "sigmas": [5, 5]}
    data |= {"trend_indicator": 0, "s_a": [1, 1], "s_m": [0, 0]}
    model = stanvi.Model(prophet_folder / "prophet.stan", data)
    executable = prophet_folder / "prophet_model.bin"
    return Compiled(model, executable, data, stanvi.fit(model, seed=1))
