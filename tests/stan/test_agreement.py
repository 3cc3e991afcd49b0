"""The embedded engine against what compiled Stan made of the same programs."""

import json
import subprocess

import cmdstanpy
import numpy as np
import pandas as pd
import pytest

import stanvi
from benchmarks.differential import comparison, kept
from benchmarks.differential.generator import generated
from stanvi.stan.engines import embedded
from stanvi.stan.engines.optimising import with_ballast
from stanvi.stan.language.program import Program
from stanvi.stan.passes.lowering import lowered

CASES = kept.read()
REFUSED = {
    "complex numbers in transformed data": "complex numbers",
    "a matrix as an array": "calls to_array_2d",
    "a bound that a parameter chooses": "line 4, a bound of below",
    "a tuple in a function": "a tuple",
    "a stochastic matrix": "a stochastic matrix as a parameter",
    "recursion to a depth that a parameter sets": "a recursion that is",
    "a scale that comes with a change to the target": "line 2, scaled_lp drops terms",
}


@pytest.mark.parametrize("name", kept.written())
def test_a_written_program_agrees_or_is_refused_by_name(name):
    assert CASES[name]["code"] == kept.written()[name].code
    outcome, reason = comparison.outcome(**CASES[name])
    assert outcome == ("refused" if name in REFUSED else "agrees"), reason
    assert REFUSED.get(name, "") in reason


@pytest.mark.parametrize("seed", kept.ONCE_WRONG)
def test_a_generated_program_that_showed_a_fault_agrees(seed):
    assert comparison.outcome(**CASES[str(seed)]) == ("agrees", "")


@pytest.mark.long
def test_no_generated_program_differs_and_few_are_refused():
    seeds = [name for name in map(str, kept.SEEDS) if name in CASES]
    outcomes = {name: comparison.outcome(**CASES[name]) for name in seeds}
    assert len(outcomes) > 280
    assert {name: why for name, (outcome, why) in outcomes.items() if outcome == "differs"} == {}
    assert sum(outcome == "refused" for outcome, _ in outcomes.values()) <= 0.02 * len(outcomes)


@pytest.mark.long
def test_the_programs_that_the_grammar_drove_still_agree():
    names = [name for name in CASES if name.startswith(kept.OF_THE_GRAMMAR)]
    outcomes = {name: comparison.outcome(**CASES[name]) for name in names}
    assert len(outcomes) > 50
    assert {name: why for name, (outcome, why) in outcomes.items() if outcome != "agrees"} == {}


def test_the_generator_writes_valid_programs():
    for seed in range(1000, 1100):
        Program("case", generated(seed).code).check()
    assert len({generated(seed).code for seed in range(100)}) == 100


@pytest.mark.parametrize(
    ("part", "column", "reason"),
    [("densities", 0, "log density"), ("densities", 1, "gradient"), ("outputs", 0, "outputs")],
)
def test_the_comparison_sees_a_small_difference(part, column, reason):
    case = json.loads(json.dumps(CASES["overloads"]))
    case["truth"][part][2][column] *= 1 + 1e-4
    assert comparison.outcome(**case) == ("differs", f"the {reason}")


def test_the_kept_values_are_those_of_cmdstans_own_executable(cmdstan, tmp_path):
    """They come from a quicker build of the same code."""
    case = CASES["unnormalised densities"]
    (file := tmp_path / "model.stan").write_text(case["code"])
    command = ["make", "O=0", file.with_suffix("")]
    subprocess.run(command, cwd=cmdstanpy.cmdstan_path(), check=True, capture_output=True)
    (tmp_path / "points.json").write_text(json.dumps({"params_r": comparison.points(1).tolist()}))
    arguments = "log_prob unconstrained_params=points.json output sig_figs=17"
    subprocess.run(
        [file.with_suffix(""), *arguments.split()], cwd=tmp_path, check=True, capture_output=True
    )
    theirs = pd.read_csv(tmp_path / "output.csv", comment="#").to_numpy()
    np.testing.assert_allclose(case["truth"]["densities"], theirs, rtol=1e-12)


def test_a_function_that_has_not_been_compared_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path))
    code = """functions { matrix K(real s) { return [[s]]; } }
        parameters { real<lower=0> s; }
        model { target += laplace_marginal_poisson_log_lpmf({1} | {1}, [0]', 1, K, (s,)); }"""
    with pytest.raises(
        stanvi.StanVIError, match=r"line 3, it calls laplace_\w+, which has not been"
    ):
        stanvi.Model(code=code)


def test_the_engines_own_trouble_with_sizes_is_not_put_on_the_user():
    code = """parameters { real m; }
        model { int n = 1; if (m > 0) n = 2; vector[n] v = rep_vector(m, n); target += v; }"""
    with pytest.raises(stanvi.StanVIError, match="the embedded engine can't run"):
        stanvi.Model(code=code, engine="embedded")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("unnormalised densities", "refused"),
        ("a container that a function makes of data and a branch drops", "refused"),
        ("103", "agrees"),
    ],
)
def test_a_program_too_large_to_inline_agrees_or_is_refused(name, expected, monkeypatch):
    monkeypatch.setattr(embedded, "lowered", lambda *given: with_ballast(lowered(*given)))
    case = CASES[name] | {"code": CASES[name]["code"] + " // so that no rewriting is remembered"}
    outcome, reason = comparison.outcome(**case)
    assert outcome == expected, reason
