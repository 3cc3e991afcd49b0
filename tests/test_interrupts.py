"""Ctrl-C, at any moment, gives the best that there is. The command treats SIGTERM alike."""

import signal

import numpy as np
import pytest

import stanvi
from stanvi import StanVIWarning
from stanvi.cli import commands, main
from stanvi.methods import refining, variational
from stanvi.methods.rungs import chain_rung, concluding, ladder
from stanvi.results.drawing.constraining import Constrainer
from stanvi.stan.calls import StanCalls

pytestmark = pytest.mark.filterwarnings("ignore::stanvi.StanVIWarning")


def signal_before(monkeypatch, owner, name, *numbers):
    """The signals come just before the first call of that function."""
    function, waiting = getattr(owner, name), list(numbers or [signal.SIGINT])

    def signalled(*arguments, **options):
        while waiting:
            signal.raise_signal(waiting.pop())
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, signalled)


@pytest.mark.parametrize(
    ("owner", "name", "method"),
    [
        (variational, "draw", "variational"),
        (variational, "diagnose", "variational"),
        (refining, "Ladder", "variational"),
        (chain_rung, "follow_ridges", "variational"),
        (Constrainer, "chains_in_time", "refined"),
        (ladder, "thinned", "refined"),
        (concluding, "worst_error", "refined"),
        (refining, "finished", "refined"),
    ],
)
def test_no_moment_loses_the_result(schools, monkeypatch, clock, owner, name, method):
    signal_before(monkeypatch, owner, name)
    result = stanvi.sample(schools, seed=1, exact=True)
    found = result.diagnostics
    assert (result.method, found.ending, found.verdict) == (method, "interrupted", "good")
    assert result.stan_variable("theta").shape == (4000, 8)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_slow_outputs_are_thinned_and_not_waited_for(schools_fit, monkeypatch, clock):
    whole, constrain = schools_fit.refine(seed=1, exact=True, threads=1), StanCalls.constrain

    def slowly(self, points, seed):
        clock.advance(len(points) / 200)
        return constrain(self, points, seed)

    signal_before(monkeypatch, Constrainer, "chains_in_time")
    monkeypatch.setattr(StanCalls, "constrain", slowly)
    with pytest.warns(StanVIWarning, match="Only 500 of 4000 draws.*interrupted"):
        cut = schools_fit.refine(seed=1, exact=True, threads=1)
    kept = np.isin(whole.sample_stats["lp"], cut.sample_stats["lp"])
    assert kept.reshape(10, 8, -1).any(axis=2).all()  # they are from all along every chain


def test_a_second_ctrl_c_raises(schools, monkeypatch):
    signal_before(monkeypatch, variational, "diagnose", signal.SIGINT, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        stanvi.sample(schools, seed=1)


@pytest.mark.parametrize(("owner", "name"), [(concluding, "worst_error"), (commands, "_save")])
def test_sigterm_saves_even_if_it_comes_twice(schools_fit, monkeypatch, tmp_path, owner, name):
    schools_fit.save(file := tmp_path / "r.nc")
    signal_before(monkeypatch, owner, name, signal.SIGTERM, signal.SIGTERM)
    assert main(["sample", str(file), "--seed", "1", "--exact", "--output", str(file)]) == 130
    assert stanvi.load(file).method == "refined"
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
