from functools import cache

import numpy as np
import pytest

import stanvi
from benchmarks.checking.linear import MODELS
from stanvi.checking import refits


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """Whether refits go to other processes would otherwise turn on how busy the machine is."""
    monkeypatch.setattr(refits, "_WORKERS_PAY", np.inf)


@pytest.fixture(scope="session")
def linear():
    """A function of a model's name and a method's, which gives the truth and the result."""

    @cache
    def made(name, method="sample"):
        truth = MODELS[name]()
        model = stanvi.Model(code=truth.code, data=truth.data)
        if method == "chains":
            return truth, stanvi.sample(model, seed=1, exact=True)
        further = {"adapt_delta": 0.95} if method == "nuts" else {}
        return truth, getattr(stanvi, method)(model, seed=1, **further)

    return made
