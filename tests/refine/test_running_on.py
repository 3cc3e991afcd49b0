"""Going on from a result keeps its draws, and never gives something worse."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stanvi
from stanvi import StanVIWarning
from stanvi.cli import main
from stanvi.methods.rungs.chain_rung import ChainRung, Sampled
from stanvi.results.draws import record_of
from tests.support import error, fit_quietly, gaussian

NORMAL = """parameters { real m, other; } model { m ~ normal(1, 2); other ~ normal(m, 1); }
generated quantities { real doubled = 2 * m, again = normal_rng(m, 1); }"""
TWO_MODES = (
    "parameters { real m; } model { target += log_mix(0.3, -square(m + 5), -square(m - 7)); }"
)


def share_kept(earlier, later, name="m"):
    return np.isin(earlier.stan_variable(name), later.stan_variable(name)).mean()


@pytest.fixture(scope="module")
def model():
    return stanvi.Model(code=NORMAL)


@pytest.fixture(scope="module")
def chains(model):
    return stanvi.sample(model, seed=1, exact=True)


def test_more_draws_of_chains_are_added_to_the_earlier_ones(chains):
    more = stanvi.sample(chains, draws=8000, seed=2)
    assert (more.method, len(more.stan_variable("m"))) == ("refined", 8000)
    assert (share_kept(chains, more), share_kept(chains, more, "again")) == (1, 1)
    assert more.diagnostics.effective_size > chains.diagnostics.effective_size
    assert error(more.stan_variable("m"), stats.norm(1, 2)) < 0.05


def test_a_result_that_has_enough_is_given_back_at_no_cost(chains):
    again = stanvi.sample(chains, seed=2)
    np.testing.assert_equal(again.stan_variables(), chains.stan_variables())
    assert again.diagnostics == chains.diagnostics
    fewer = stanvi.sample(chains, draws=500, variables="doubled")
    assert (list(fewer.stan_variables()), share_kept(fewer, chains, "doubled")) == (["doubled"], 1)
    assert len(fewer.stan_variable("doubled")) == 500


def test_draws_are_kept_though_the_parameters_were_not(model):
    first = stanvi.sample(model, seed=1, exact=True, variables="doubled")
    longer = stanvi.sample(first, seed=2, effective_size=6000)
    assert (list(longer.stan_variables()), longer.diagnostics.verdict) == (["doubled"], "good")
    assert share_kept(first, longer, "doubled") > 0.9
    assert error(longer.stan_variable("doubled"), stats.norm(2, 4)) < 0.04
    with pytest.warns(StanVIWarning, match="all new, as the earlier ones lack m"):
        assert stanvi.sample(first, seed=2, variables="m").method == "refined"


def test_further_variables_are_computed_from_the_earlier_draws(model):
    first = stanvi.sample(model, seed=1, exact=True, variables=["m", "other"])
    wider = stanvi.sample(first, seed=2, variables=["m", "doubled"], draws=5000)
    np.testing.assert_allclose(wider.stan_variable("doubled"), 2 * wider.stan_variable("m"))
    assert share_kept(first, wider) > 0.9


def test_chains_in_several_modes_are_kept():
    first = stanvi.sample(stanvi.Model(code=TWO_MODES), seed=1, exact=True)
    more = stanvi.sample(first, seed=2, draws=8000)
    assert (share_kept(first, more), more.diagnostics.verdict) == (1, "good")
    np.testing.assert_allclose(more.modes["mass"], [0.7, 0.3], atol=0.01)
    assert (more.stan_variable("m") < 0).mean() == pytest.approx(0.3, abs=0.01)


def test_the_draws_of_nuts_are_kept(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ChainRung, "run", lambda *_: Sampled(None, (), 0, []))
        first = stanvi.sample(model, seed=1, exact=True)
    more = stanvi.sample(first, seed=2, draws=8000)
    assert (first.method, share_kept(first, more)) == ("nuts", 1)
    assert error(more.stan_variable("m"), stats.norm(1, 2)) < 0.08


def test_a_good_fits_draws_are_kept_too(model):
    first = stanvi.sample(model, seed=1)
    more = stanvi.sample(first, seed=2, draws=6000)
    assert (more.method, share_kept(first, more)) == ("variational", 1)
    assert len(np.unique(more.stan_variable("m"))) == more.sample_stats["log_p"].size == 6000


@pytest.mark.filterwarnings("ignore:Only")
@pytest.mark.parametrize("calls", [1, 3000, 20_000])
def test_a_longer_run_that_is_cut_short_is_no_worse(clock, calls):
    def log_density(x):
        clock.advance(1)
        return -x @ x / 2, -x

    first = stanvi.sample(stanvi.Model.from_function(log_density, 2), seed=1, exact=True)
    with pytest.warns(StanVIWarning, match="It reached its timeout"):
        later = stanvi.sample(first, seed=2, effective_size=100_000, timeout=calls)
    assert (later.diagnostics.verdict, later.diagnostics.ending) == ("good", "timeout")
    assert later.diagnostics.effective_size >= first.diagnostics.effective_size
    assert share_kept(first, later, "theta") == 1


def test_chains_that_missed_a_tail_are_neither_added_to_nor_cleared(chains, tmp_path):
    found = replace(chains.diagnostics, verdict="unreliable", message="It has a long tail.")
    record = replace(record_of(chains), diagnostics=found, misses_a_tail=True)
    stanvi.Posterior(record).save(tmp_path / "r.nc")
    flawed = stanvi.load(tmp_path / "r.nc")
    with pytest.warns(StanVIWarning, match="earlier draws|long tail"):
        assert stanvi.sample(flawed, timeout=1e-9).diagnostics.verdict == "unreliable"
    again = stanvi.sample(flawed, seed=2)
    assert (again.diagnostics.verdict, share_kept(chains, again)) == ("good", 0)


def test_an_option_for_another_fit_still_gives_chains(chains):
    assert stanvi.sample(chains, seed=2, copula="t").method == "refined"
    with pytest.warns(StanVIWarning, match="These are the earlier draws"):
        assert share_kept(chains, stanvi.sample(chains, seed=2, copula="t", timeout=1e-9)) == 1


def test_a_converged_fit_is_not_swapped_for_one_that_was_cut_short(chains):
    with pytest.warns(StanVIWarning, match="This is the earlier fit"):
        assert stanvi.fit(chains.fit, timeout=1e-9).diagnostics == chains.fit.diagnostics


def test_the_command_runs_saved_chains_on_and_never_overwrites_them(chains, tmp_path, capsys):
    chains.save(file := tmp_path / "r.nc")
    in_place = [str(file), "--seed", "2", "--output", str(file)]
    assert main(["fit", *in_place]) == 2
    assert "holds chains" in capsys.readouterr().err
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for options in (["--effective-size", "100000", "--timeout", "1e-9"], ["--draws", "8000"]):
            assert main(["sample", *in_place, *options]) == 0
            saved = stanvi.load(file)
            assert (saved.method, share_kept(chains, saved)) == ("refined", 1)
    assert len(saved.stan_variable("m")) == 8000


def test_a_fit_that_is_returned_for_want_of_time_does_not_understate_its_error(clock, monkeypatch):
    """The fit is of a narrower posterior than the chains find, as if it had missed a part."""
    fit = fit_quietly(
        gaussian(np.zeros(2), np.array([[1, 0.7], [0.7, 1]])), rank=0, conditional=False
    )

    monkeypatch.setattr("stanvi.methods.rungs.ladder.FEWEST_EFFECTIVE", 10_000)

    def wider(x):
        clock.advance(1)
        return -x @ x / 8, -x / 4

    model, true_error = stanvi.Model.from_function(wider, 2), 0.8 * (2 - 0.51**0.5) / 2
    assert fit.diagnostics.estimated_error < true_error - 0.1
    with pytest.warns(
        StanVIWarning, match=r"fit's draws.* off by 0.[5-7] sd or by a good deal more"
    ):
        assert fit.refine(seed=1, model=model, timeout=4000).method == "variational"
