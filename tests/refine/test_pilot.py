"""Where no layer can be measured, `fit` learns one from a pilot run of chains."""

import numpy as np
import pytest

import stanvi
from stanvi.methods import piloting
from stanvi.refine.chains import Sampler
from stanvi.results.draws import record_of
from tests.refine.binary_groups import BinaryGroups
from tests.support import error, fit_quietly

GROUPS = BinaryGroups(300, trials=4, scale=6)


def is_piloted(fit):
    return [type(each).__name__ for each in record_of(fit).member.maps] == ["LearnedLayer"]


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(stanvi.StanVIWarning, match="The fit is approximate"):
        return stanvi.fit(GROUPS.model(), seed=1)


@pytest.fixture(scope="module")
def truth():
    return GROUPS.scale_marginal()


def test_it_gets_a_scale_that_the_elbo_alone_misses(fit, truth):
    alone = fit_quietly(GROUPS.model(), seed=1, copula="gaussian")
    assert is_piloted(fit)
    assert not is_piloted(alone)
    assert error(fit.stan_variable("tau"), truth) < 0.25
    assert error(alone.stan_variable("tau"), truth) > 0.5
    assert (fit.diagnostics.verdict, fit.diagnostics.ending) == ("approximate", "converged")
    assert fit.info.drivers == ("tau",)


def test_a_layer_that_needs_only_to_learn_the_skew_is_kept():
    assert not is_piloted(fit_quietly(BinaryGroups(400, trials=3, scale=3).model(), seed=1))


def test_its_draws_are_independent_and_have_the_density_that_it_reports(fit):
    tau, z = fit.stan_variable("tau"), fit.stan_variable("z")
    assert abs(np.corrcoef(tau[1:], tau[:-1])[0, 1]) < 0.05
    found = fit.approximation.log_density(np.column_stack([np.log(tau), z]))
    np.testing.assert_allclose(found, record_of(fit).statistics["log_q"], rtol=1e-8)


def test_it_is_saved_and_then_refined_to_exact_draws(fit, truth, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = stanvi.load(tmp_path / "fit.nc")
    before, after = (each.approximation.sample(3, seed=1) for each in (fit, loaded))
    np.testing.assert_array_equal(after, before)
    result = loaded.refine(seed=1)
    assert (result.method, result.diagnostics.verdict) == ("refined", "good")
    assert error(result.stan_variable("tau"), truth) < 0.1


def test_going_on_from_it_does_not_lose_the_scale(fit, truth):
    assert error(fit_quietly(fit, seed=2).stan_variable("tau"), truth) < 0.25


def test_a_layer_that_misses_the_pilot_is_called_unreliable(monkeypatch):
    lesson = Sampler.lesson

    def shifted(sampler, seen, near, size):
        is_last = size >= piloting._EFFECTIVE_SIZE
        return lesson(sampler, seen._replace(points=seen.points + is_last), near, size)

    monkeypatch.setattr(Sampler, "lesson", shifted)
    found = fit_quietly(GROUPS.model(), seed=1, draws=500)
    assert is_piloted(found)
    assert found.diagnostics.verdict == "unreliable"


def test_without_a_sound_pilot_the_fit_runs_to_its_end(monkeypatch):
    monkeypatch.setattr(Sampler, "from_fit", lambda *_, **__: None)
    found = fit_quietly(GROUPS.model(), seed=1, draws=500)
    assert not is_piloted(found)
    assert found.diagnostics.ending == "converged"


def test_an_interrupted_pilot_leaves_the_fit_so_far(monkeypatch):
    rounds = Sampler._rounds

    def interrupted(sampler, *arguments):
        sampler.target.interrupted = True
        return rounds(sampler, *arguments)

    monkeypatch.setattr(Sampler, "_rounds", interrupted)
    with pytest.warns(stanvi.StanVIWarning, match="It was interrupted"):
        found = stanvi.fit(GROUPS.model(), seed=1, draws=500)
    assert (found.diagnostics.ending, found.diagnostics.verdict) == ("interrupted", "unreliable")
    assert np.isfinite(found.stan_variable("tau")).all()
