"""The summary's columns for chains, and how its numbers are shown."""

import arviz
import numpy as np
import pandas as pd
import pytest

from stanvi.results.display.numbers import as_text


def test_chains_have_the_tail_effective_size_and_monte_carlo_errors_of_arviz(regression_nuts):
    table, sigma = regression_nuts.summary("sigma"), regression_nuts.to_arviz()
    expected = {
        "ess_tail": arviz.ess(sigma, var_names="sigma", method="tail", prob=(0.05, 0.95)),
        "mcse_mean": arviz.mcse(sigma, var_names="sigma", method="mean"),
        "mcse_sd": arviz.mcse(sigma, var_names="sigma", method="sd"),
    }
    for column, theirs in expected.items():
        assert table[column].item() == pytest.approx(float(theirs["sigma"]), rel=0.03)


def test_a_row_has_the_decimals_that_its_sd_calls_for():
    rows = [(-6.23e-4, 0.9), (-1e-5, 1.0), (6.23e-4, 2.1e-5), (1, 1e-17), (4e12, 1e11), (np.nan, 0)]
    shown = as_text(pd.DataFrame(rows, columns=["mean", "sd"]), "sd")
    assert list(shown["mean"]) == ["-0.001", "0.000", "0.000623", "1.000", "4.00e+12", ""]
    assert list(shown["sd"][:4]) == ["0.900", "1.000", "0.000021", "0.000"]
