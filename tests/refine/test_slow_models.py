"""Where the fit gives way to chains that learn their own maps, and where those are run on."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import stanvi
from stanvi import StanVIError
from stanvi.optimize.settings import Start
from stanvi.refine.chains import Sampler
from stanvi.refine.mixing import mixing
from stanvi.results.draws import record_of
from tests.refine.binary_groups import BinaryGroups
from tests.support import error, fit_quietly, regression_data

GROUPS = BinaryGroups(400, trials=3, scale=3)


@pytest.fixture(scope="module")
def result():
    return stanvi.sample(GROUPS.model(), seed=1)


@pytest.fixture(scope="module")
def truth():
    return GROUPS.scale_marginal()


def test_a_fit_that_cannot_become_good_gives_way_to_exact_chains(result, truth):
    assert (result.fit.diagnostics.ending, result.fit.diagnostics.modes) == ("handed_over", 1)
    assert "gave way to chains" in result.fit.diagnostics.message
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert error(result.stan_variable("tau"), truth) < 0.1
    assert 600 <= result.diagnostics.effective_size < 1200
    table = record_of(result).table
    judged = np.column_stack([table.values, result.sample_stats["lp"].ravel()])
    sizes = mixing(judged, table.chains, with_tails=True)[1]
    assert sizes.min() == pytest.approx(result.diagnostics.effective_size, abs=1)


def test_a_saved_result_is_run_on_and_keeps_its_draws(result, truth, tmp_path):
    result.save(tmp_path / "result.nc")
    longer = stanvi.sample(stanvi.load(tmp_path / "result.nc"), seed=2, effective_size=1500)
    found, before = longer.diagnostics, result.diagnostics
    assert (longer.method, found.verdict, longer.fit.info) == ("refined", "good", result.fit.info)
    assert found.effective_size >= 1500
    assert error(longer.stan_variable("tau"), truth) < 0.07
    is_old = np.isin(longer.sample_stats["lp"], result.sample_stats["lp"])
    assert is_old[:, :100].all()
    assert not is_old[:, -100:].any()
    assert found.gradient_evaluations > before.gradient_evaluations


def test_recomputed_draws_are_not_run_on(regression_chains):
    other = regression_chains.generate_quantities(regression_data(offset=1))
    with pytest.raises(StanVIError, match="refine the original"):
        stanvi.sample(other, effective_size=50_000)


@pytest.mark.parametrize(("other", "modes"), [(2.1, 1), (-2.0, 2)])
def test_the_modes_of_an_unfinished_fit_are_counted_again_around_the_chains(other, modes):
    prior = "normal(1, 3)" if modes == 2 else "normal(2, 0.5)"
    code = f"parameters {{ real x; }} model {{ x ~ {prior}; 4 ~ normal(square(x), 0.3); }}"
    fit = record_of(fit_quietly(stanvi.Model(code=code), inits={"x": 2}))
    starts = [Start(np.array([at]), np.array([0.01]), 0.0) for at in (2.0, other)]
    unfinished = replace(
        fit.diagnostics, ending="handed_over", converged=False, verdict="unreliable", modes=2
    )
    with warnings.catch_warnings(action="ignore", category=stanvi.StanVIWarning):
        result = stanvi.Fit(replace(fit, diagnostics=unfinished, starts=starts)).refine(seed=1)
    assert result.fit.diagnostics.modes == modes
    assert result.diagnostics.verdict == ("good" if modes == 1 else "unreliable")


@pytest.mark.parametrize(("tail", "method"), [(0, "refined"), (10, "nuts")])
def test_a_round_does_not_pass_by_missing_a_tail_that_a_long_one_saw(tail, method, monkeypatch):
    extended, rounds = Sampler._extended, []

    def diverging_at_first(sampler, walk, must_finish):
        rounds.append(walk)
        if len(rounds) > 1:
            return extended(sampler, walk, must_finish)
        walk.run(200 * walk.usual_steps, lambda: True)
        trial = extended(sampler, walk, must_finish)
        trial.chains.parameters[::20] += tail
        chains = trial.chains._replace(health=trial.chains.health._replace(divergences=100))
        return trial._replace(chains=chains, cost=np.inf)

    monkeypatch.setattr(Sampler, "_extended", diverging_at_first)
    model = stanvi.Model(code="parameters { real x; } model { x ~ std_normal(); }")
    assert stanvi.sample(model, seed=1, exact=True).method == method
