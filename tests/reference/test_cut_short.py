"""NUTS at a timeout or Ctrl-C. Its runs are ended by counts of iterations."""

import signal
from dataclasses import replace

import numpy as np
import pytest

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.reference.runs import Plan
from stanvi.reference.sampler import most_draws, run_nuts
from stanvi.reference.watching import Watch
from stanvi.results.draws import record_of
from stanvi.stan.model import opened

LONG = 50_000  # iterations


@pytest.fixture(params=["embedded", "cmdstan"])
def options(request, prophet):
    executable = prophet.executable if request.param == "cmdstan" else None
    return dict(seed=1, sampler=request.param, executable=executable, threads=1, max_treedepth=6)


@pytest.fixture
def end_after(monkeypatch, clock):
    """Ctrl-C is pressed, or an hour passes, once the chains have made so many iterations."""
    wait_for = Watch.wait_for

    def arrange(count, ending):
        def watched(watch, jobs, iterations):
            def counted():
                if (made := iterations()) >= count and watch.ending == "finished":
                    clock.advance(3600) if ending == "timeout" else signal.raise_signal(
                        signal.SIGINT
                    )
                return made

            wait_for(watch, jobs, counted)

        monkeypatch.setattr(Watch, "wait_for", watched)

    return arrange


@pytest.mark.parametrize("ending", ["timeout", "interrupted"])
def test_the_draws_so_far_are_kept_and_flagged(prophet, options, end_after, ending):
    with pytest.warns(StanVIWarning):
        start = stanvi.nuts(prophet.model, warmup=100, draws=20, chains=1, **options)
    end_after(120, ending)
    with pytest.warns(StanVIWarning, match=f"{ending}, so these are only the draws made by then"):
        run = stanvi.nuts(prophet.model, warmup=100, draws=LONG, chains=2, timeout=60, **options)
    chains, length = run.sample_stats["lp"].shape
    assert (run.diagnostics.ending, chains) == (ending, 1)  # the second never began
    assert 20 <= length < LONG
    np.testing.assert_array_equal(run.stan_variable("trend")[:20], start.stan_variable("trend"))
    assert np.isfinite(run.stan_variable("trend")).all()
    assert run.sample_stats["n_steps"].min() >= 1


@pytest.mark.parametrize(
    ("ending", "error", "message"),
    [
        ("timeout", StanVIError, "60 seconds before any chain"),
        ("interrupted", KeyboardInterrupt, None),
    ],
)
def test_a_warm_up_is_nothing_to_keep(prophet, options, end_after, ending, error, message):
    end_after(0, ending)
    with pytest.raises(error, match=message):
        stanvi.nuts(prophet.model, warmup=LONG, chains=2, timeout=60, **options)


@pytest.mark.parametrize(
    ("ending", "error"), [("timeout", TimeoutError), ("interrupted", KeyboardInterrupt)]
)
def test_a_plan_that_needs_all_its_draws_gets_an_error(prophet, end_after, ending, error):
    end_after(120, ending)
    plan = Plan(1, 1, 100, LONG, 0.8, 6, threads=1, progress=False, timeout=60)
    with pytest.raises(error):
        run_nuts(opened(prophet.model), plan, "embedded")


def test_chains_that_were_cut_short_are_never_good(regression_nuts):
    part = replace(record_of(regression_nuts), ending="timeout")
    assert (regression_nuts.diagnostics.verdict, part.diagnostics.verdict) == (
        "good",
        "approximate",
    )


@pytest.mark.parametrize(
    ("lengths", "kept"),
    [
        ([1000, 1000, 100, -1000], ([0, 1], 1000)),
        ([1000, 1000, 700, -1000], ([0, 1, 2], 700)),
        ([510, -3, 500, 490], ([0, 2, 3], 490)),
        ([500, 1000], ([0, 1], 500)),
    ],
)
def test_chains_of_unequal_lengths_keep_as_many_draws_as_they_can(lengths, kept):
    assert most_draws(lengths) == kept
