"""Cross-validation against closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stanvi
from benchmarks.checking.linear import known_variance
from stanvi import StanVIError, StanVIWarning
from stanvi.checking import fold, refits
from stanvi.stan.loaded import load
from stanvi.stan.model import opened
from stanvi.support.weights import psis
from stanvi.terms.holding_out import held_data, holding_out
from stanvi.terms.rewriting import recipe_for
from tests.support import fit_quietly, gaussian

FOLDS = np.arange(40) % 5
CASES = [
    ("known_variance", "fit"),
    ("unknown_variance", "nuts"),
    ("unknown_variance", "chains"),
    ("varying_intercepts", "sample"),
]


@pytest.mark.parametrize(("name", "method"), CASES)
def test_kfold_has_the_exact_score(linear, name, method):
    truth, result = linear(name, method)
    score, exact = result.kfold(FOLDS, seed=1), truth.pointwise(FOLDS)
    assert abs(score.elpd - exact.sum()) < 3 * score.mcse < 0.6
    np.testing.assert_allclose(score.pointwise, exact, atol=0.25)
    assert score.se == pytest.approx(np.sqrt(40 * exact.var()), rel=0.05)
    assert list(score.refits["verdict"]) == ["good"] * 5


@pytest.mark.parametrize(("name", "method"), CASES)
def test_loo_has_the_exact_score_and_refits_where_the_weights_fail(linear, name, method):
    truth, result = linear(name, method)
    score, exact = result.loo(seed=1), truth.pointwise(np.arange(40))
    assert abs(score.elpd - exact.sum()) < 3 * score.mcse < 0.6
    np.testing.assert_allclose(score.pointwise, exact, atol=0.25)
    refitted = np.isin([f"log_lik[{n + 1}]" for n in range(40)], score.refits.index)
    assert score.pareto_k[~refitted].max() <= 0.7
    assert score.pareto_k[refitted].min() > 0.5
    assert "log_lik[40]" in score.refits.index


def test_an_influential_observation_is_refitted_though_its_pareto_k_looks_mild(linear, monkeypatch):
    truth, fit = linear("known_variance", "fit")
    smooth = psis.smooth
    monkeypatch.setattr(psis, "smooth", lambda x: (own := smooth(x))._replace(k=min(own.k, 0.6)))
    score = fit.loo(seed=1)
    assert score.pointwise[-1] == pytest.approx(truth.pointwise(np.arange(40))[-1], abs=0.25)


def test_an_outlier_that_no_draw_predicts_is_scored_exactly():
    truth = known_variance()
    truth.data["y"][-1] += 30
    fit = stanvi.fit(stanvi.Model(code=truth.code, data=truth.data), seed=1)
    for score, labels in ((fit.loo(seed=1), np.arange(40)), (fit.kfold(FOLDS, seed=1), FOLDS)):
        exact = truth.pointwise(labels)
        assert exact[-1] < -40
        assert score.pointwise[-1] == pytest.approx(exact[-1], abs=0.05)


def test_held_out_terms_too_large_to_cancel_leave_no_false_mass():
    code = """
    data { array[3] int k; } parameters { vector[3] x; }
    model { x ~ std_normal(); k ~ poisson_log(x); }
    generated quantities { vector[3] ll; for (n in 1 : 3) ll[n] = poisson_log_lpmf(k[n] | x[n]); }
    """
    whole = opened(stanvi.Model(code=code, data={"k": [1, 2, 3]}))
    held = held_data(np.array([True, False, False]))
    model = load(recipe_for(whole, holding_out(whole.program, "ll"), held))
    x = np.linspace(-5, 300, 306)
    heights = model.backend.log_density(np.outer(x, [1, 0, 0]))
    heights -= heights[5]
    np.testing.assert_allclose(heights[x < 15], -(x[x < 15] ** 2) / 2, atol=1e-6)
    assert not (heights > 1e-3 - x**2 / 2).any()


def test_labels_leave_out_whole_groups(linear):
    truth, result = linear("varying_intercepts")
    labels = pd.Series(truth.data["g"] % 4).map("region {}".format)
    score, exact = result.kfold(labels, seed=1), truth.pointwise(labels.to_numpy())
    assert abs(score.elpd - exact.sum()) < 3 * score.mcse < 0.8
    assert exact.sum() < truth.pointwise(FOLDS).sum() - 3
    assert set(score.refits.index) == set(labels)


def test_weights_that_fail_and_are_not_refitted_are_named(linear):
    with pytest.warns(StanVIWarning, match=r"not refitted \(log_lik\[40\]"):
        score = linear("known_variance", "fit")[1].loo(max_refits=0)
    assert score.verdict != "good"


def test_a_seed_fixes_the_folds_and_the_score_on_any_executor(linear, capsys, monkeypatch):
    distributed = pytest.importorskip("distributed")
    result = linear("known_variance", "fit")[1]
    here = result.kfold(3, seed=2, progress=True)
    assert "3 of 3" in capsys.readouterr().err
    assert list(here.refits["held_out"]) == [14, 13, 13]
    settings = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with ThreadPoolExecutor(2) as pool, distributed.Client(**settings) as client:
        scores = [result.kfold(3, seed=2, executor=own) for own in (pool, client)]
    monkeypatch.setattr(refits, "_WORKERS_PAY", 0)
    scores += [result.kfold(3, seed=2), pickle.loads(pickle.dumps(here))]
    for score in scores:
        np.testing.assert_array_equal(score.pointwise, here.pointwise)


def test_a_refit_that_fails_or_falls_short_is_named(linear, monkeypatch):
    original = fold.run_fit

    def cut_short(model, options, **more):
        first = int(model.data["stanvi_places"][0, 0])
        if first == 2:
            raise StanVIError("the model rejects every start")
        return original(model, replace(options, max_steps=1 if first == 4 else None), **more)

    monkeypatch.setattr(fold, "run_fit", cut_short)
    with pytest.warns(StanVIWarning, match="2 of 5 folds are unreliable: 1, 3. The first: It fail"):
        score = linear("known_variance", "fit")[1].kfold(FOLDS, seed=1)
    assert np.isnan(score.elpd)
    assert "max_steps" in score.refits["message"][3]


def test_a_result_of_sample_mends_a_poor_refit_with_chains(linear, monkeypatch):
    truth, result = linear("unknown_variance", "chains")
    original, labels = fold.run_fit, FOLDS % 2

    def cut_short(model, options, **more):
        return original(model, replace(options, max_steps=1), **more)

    monkeypatch.setattr(fold, "run_fit", cut_short)
    score = result.kfold(labels, seed=1)
    assert set(score.refits["method"]) == {"refined"}
    assert abs(score.elpd - truth.pointwise(labels).sum()) < 3 * score.mcse < 0.6


def test_a_saved_result_without_its_log_likelihood_is_scored_alike(linear, tmp_path):
    truth, result = linear("known_variance", "fit")
    stanvi.fit(result.model, seed=1, variables=["b"]).save(tmp_path / "fit.nc")
    score = stanvi.load(tmp_path / "fit.nc").loo(seed=1)
    assert abs(score.elpd - truth.pointwise(np.arange(40)).sum()) < 3 * score.mcse


@pytest.mark.parametrize(("check", "given"), [("loo", ()), ("kfold", (2,))], ids=["loo", "kfold"])
def test_scores_go_into_arviz(linear, check, given):
    results = {name: linear(name, method)[1] for name, method in CASES[:2]}
    scores = {name: getattr(result, check)(*given, seed=1) for name, result in results.items()}
    exactly = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}
    table = arviz.compare({name: score.to_arviz() for name, score in scores.items()}, **exactly)
    best, other = (scores[name] for name in table.index)
    gaps = best.pointwise - other.pointwise
    assert abs(table["elpd_diff"].iloc[1]) == pytest.approx(gaps.sum(), abs=0.06)
    assert table["dse"].iloc[1] == pytest.approx(np.sqrt(40 * gaps.var()), abs=0.06)
    assert f"{best.elpd:.1f}" in str(best)
    assert "Verdict: good" in best._repr_html_()


def test_a_matrix_of_terms_is_left_out_by_rows_or_by_cells():
    y = np.random.default_rng(0).normal(1, 1, (6, 2))
    code = """
    data { array[6, 2] real y; } parameters { real mu; }
    transformed parameters {
      array[6, 2] real ll;
      for (i in 1 : 6) for (j in 1 : 2) ll[i, j] = normal_lpdf(y[i, j] | mu, 1);
    }
    model { mu ~ std_normal(); for (i in 1 : 6) target += ll[i]; }
    """
    fit = stanvi.fit(stanvi.Model(code=code, data={"y": y}), seed=1)
    for labels in (np.arange(6)[:, None] % 2 * [1, 1], np.arange(12).reshape(6, 2) % 3):
        given = labels[:, 0] if labels.max() == 1 else labels
        rest = [y[labels != label] for label in labels.ravel()]
        mean, size = np.transpose([(own.sum() / (len(own) + 1), len(own) + 1) for own in rest])
        exact = stats.norm.logpdf(y.ravel(), mean, np.sqrt(1 + 1 / size)).reshape(6, 2)
        score = fit.kfold(given, log_likelihood="ll", seed=1)
        np.testing.assert_allclose(score.pointwise, exact, atol=0.08)


def changed(*pairs):
    truth = known_variance()
    code = truth.code
    for old, new in pairs:
        assert old in code
        code = code.replace(old, new)
    return fit_quietly(stanvi.Model(code=code, data=truth.data), draws=500)


LIKELIHOOD = "y ~ normal(X * b, 1);"


@pytest.mark.parametrize(
    "change",
    [
        ("y[n] | mu, 1", "y[n] | mu, 2"),
        ("real mu = (X * b)[n]", "real mu = b[1]"),
        (LIKELIHOOD, "y ~ student_t(4, X * b, 1);"),
        (LIKELIHOOD, "target += 2 * normal_lpdf(y | X * b, 1);"),
        (LIKELIHOOD, "y[1 : 30] ~ normal(X[1 : 30] * b, 1);"),
        (LIKELIHOOD, "for (n in 1 : N) y[n] ~ normal(X[n] * b, 1) T[-3, ];"),
    ],
)
def test_a_log_likelihood_that_is_not_the_models_is_found_out(change):
    fit = changed(change)
    with pytest.raises(StanVIError, match=r"log_lik is not the likelihood.*line 4"):
        fit.kfold(seed=1)
    with pytest.warns(StanVIWarning, match="not the likelihood"):
        assert fit.loo(seed=1).refits.empty


@pytest.mark.parametrize(
    "changes",
    [
        [(LIKELIHOOD, "target += normal_id_glm_lupdf(y | X, 0, b, 1);")],
        [(LIKELIHOOD, "target += -0.5 * dot_self(y - X * b);")],
        [(LIKELIHOOD, "y[1 : 9] ~ normal(X[1 : 9] * b, 1); y[10 : ] ~ normal(X[10 : ] * b, 1);")],
        [
            ("b ~ normal(0, 2); " + LIKELIHOOD, "y ~ whole(X, b);"),
            (
                "data {",
                "functions { real whole_lpdf(vector y, matrix X, vector b) {"
                "return normal_lupdf(y | X * b, 1) + normal_lupdf(b | 0, 2); } } data {",
            ),
        ],
    ],
)
def test_the_same_likelihood_may_be_written_in_other_ways(changes):
    score = changed(*changes).kfold(FOLDS % 2, seed=1)
    assert abs(score.elpd - known_variance().pointwise(FOLDS % 2).sum()) < 3 * score.mcse


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 1}, "from 2 to 40"),
        ({"folds": "g"}, "from 2 to 40"),
        ({"folds": [1, 2]}, r"shape \(2,\), and log_lik has \(40,\)"),
        ({"folds": [1] * 40}, "only one label"),
        ({"folds": [1, 2, np.nan] + [1] * 37}, "no label at position 2"),
        ({"log_likelihood": "ll"}, "has no 'll'.*computes log_lik, y_rep"),
        ({"log_likelihood": "y_rep"}, "depends on normal_rng"),
        ({"executor": 4}, "submit"),
    ],
)
def test_bad_options_are_named(linear, options, words):
    with pytest.raises(StanVIError, match=words):
        linear("known_variance", "fit")[1].kfold(**options)


def test_results_that_cannot_be_scored_say_why(linear):
    truth, fit = linear("known_variance", "fit")
    with pytest.raises(StanVIError, match=r"log_lik\[40\] is not fin"):
        changed(("for (n in 1 : N) {", "for (n in 1 : N - 1) {")).loo()
    others = {
        "check the original": fit.generate_quantities(truth.data | {"y": truth.data["y"] + 1}),
        "at least 100 draws": fit.redraw(5),
        "from a Stan program": stanvi.fit(gaussian(np.zeros(2), np.eye(2)), seed=1),
    }
    for words, result in others.items():
        with pytest.raises(StanVIError, match=words):
            result.loo()
