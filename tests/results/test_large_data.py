"""With large data, a fit does only the work that is asked for."""

import pickle

import numpy as np
import pytest
import stanli

import stanvi
from stanvi.diagnose.modes import search
from stanvi.stan import threads
from stanvi.stan.calls import StanCalls
from stanvi.stan.language.parsing import parse
from stanvi.stan.language.program import Program
from stanvi.stan.language.slicing import keeping
from stanvi.stan.language.tree import Declare, found_in
from stanvi.stan.model import opened
from tests.support import REGRESSION, fit_quietly, regression_data

DATA = regression_data(size=4000)
PLAIN = REGRESSION.partition("generated")[0]


@pytest.fixture
def evaluated(monkeypatch):
    """The number of rows in each call of the log density."""
    calls, original = [], StanCalls.log_density
    monkeypatch.setattr(
        StanCalls, "log_density", lambda s, x: calls.append(len(x)) or original(s, x)
    )
    return calls


@pytest.fixture
def scanned(monkeypatch):
    """The densities of each search for other modes, which are at none of the draws."""
    counts, original = [], search.footholds

    def counted(scene, *rest):
        before, found = scene.target.density_evaluations, original(scene, *rest)
        counts.append(scene.target.density_evaluations - before)
        return found

    monkeypatch.setattr(search, "footholds", counted)
    return counts


def points_of(fit):
    return np.column_stack([fit.stan_variable("beta"), np.log(fit.stan_variable("sigma"))])


def test_densities_wait_until_they_are_asked_for(evaluated, scanned, tmp_path):
    model = stanvi.Model(code=PLAIN, data=DATA)
    result = stanvi.sample(model, seed=1)
    fit, copy = result.fit, pickle.loads(pickle.dumps(result.fit))
    assert "good" in str(result.summary())
    assert sum(evaluated) == fit.diagnostics.density_evaluations
    assert sum(evaluated) - sum(scanned) < 250
    assert fit.diagnostics.importance_ess > 3900
    fit.save(tmp_path / "fit.nc")
    exact = opened(model).backend.log_density(points_of(fit))
    for each in (fit, copy, stanvi.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.to_arviz().sample_stats["log_p"][0], exact, rtol=1e-12)


def test_a_model_that_cannot_travel_is_asked_before_the_fit_does(scanned):
    model = stanvi.Model(stanli.bridgestan_model(stan_code=PLAIN, data=DATA))
    fit = stanvi.fit(model, seed=1)
    assert fit.diagnostics.density_evaluations - sum(scanned) < 250
    assert pickle.loads(pickle.dumps(fit)).resample(seed=1).info.resampled


def test_all_are_evaluated_if_the_verdict_is_in_doubt_or_the_program_may_reject():
    poor = {**DATA, "X": DATA["X"] + [0, 3]}
    fit = fit_quietly(stanvi.Model(code=PLAIN, data=poor), rank=0, conditional=False)
    assert (fit.diagnostics.verdict != "good", fit.diagnostics.density_evaluations > 4000) == (
        True,
        True,
    )
    code = PLAIN.replace("model {", 'model { if (sigma > 1.04) reject("no");')
    assert fit_quietly(stanvi.Model(code=code, data=DATA)).stan_variable("sigma").max() <= 1.04


def test_left_out_quantities_are_not_computed(capsys):
    code = REGRESSION.replace(
        "vector[N] log_lik;", 'vector[N] log_lik; real s = 2 * sigma; print("dear");'
    )
    model = stanvi.Model(code=code, data=regression_data())
    whole = stanvi.fit(model, seed=1)
    assert "dear" in capsys.readouterr().out
    fit = stanvi.fit(model, seed=1, variables=["beta", "s"])
    assert fit.refine(exact=True, seed=1).stan_variable("s").shape == (4000,)
    assert "dear" not in capsys.readouterr().out
    np.testing.assert_array_equal(fit.stan_variable("s"), whole.stan_variable("s"))
    assert fit.redraw(5).stan_variable("y_rep").shape == (5, 60)


@pytest.mark.parametrize(
    ("wanted", "kept"),
    [("x", ""), ("a", "a"), ("b", "ab"), ("c", "abc"), ("e", "e"), ("f", "fg"), ("h", "aeh")],
)
def test_a_slice_keeps_what_its_variables_depend_on(wanted, kept):
    code = """parameters { real x; } generated quantities {
        real a = x; vector[2] b; real c, d; int e = 0;  // h = f;
        for (n in 1 : 2) b[{1, 2}[n]] = a >= 0;
        if (x > 0) c = b[1]; else if (x == 0) { c = 0; } else c = 1;
        d = c; while (e < 3) e += 1;
        real f; real g; (f, g) = (x, x);
        real h; { real t = a; h = t * e; } }"""
    program = keeping(Program("m", code), [wanted])
    assert "".join(program.declared_in("generated quantities")) == kept
    lines = {own.name: own.line for own in found_in(Declare, Program("m", code).tree)}
    assert all(lines[own.name] == own.line for own in found_in(Declare, parse(program.code)))
    assert stanli.stan_to_mir(program.code)


def test_the_timeout_covers_the_drawing_and_only_shortens_it(clock):
    def log_density(x):
        clock.advance(0.01)
        return -x @ x / 2, -x

    model = stanvi.Model.from_function(log_density, 2)
    whole = stanvi.fit(model, seed=1)
    began = clock.now
    with pytest.warns(stanvi.StanVIWarning, match=r"Only \d+ of 4000 draws.*timeout"):
        short = stanvi.fit(model, seed=1, timeout=30)
    assert 27 < clock.now - began < 31
    draws = short.stan_variable("theta")
    assert short.diagnostics.verdict == "good"
    np.testing.assert_array_equal(draws, whole.stan_variable("theta")[: len(draws)])


@pytest.mark.parametrize(("seconds", "shared"), [(1e-3, True), (5e-5, False)])
def test_by_default_only_dear_calls_of_a_stan_model_are_shared(
    regression, monkeypatch, seconds, shared
):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    python = stanvi.Model.from_function(lambda x: (0, x), 1)
    for model, expected in ((regression, shared), (python, False)):
        target = threads.ThreadedTarget(opened(model).backend, None)
        target.seconds_per_call = seconds
        assert target.are_worthwhile == expected
        target.close()
