"""Which differences from the baseline count as regressions."""

import pytest

from benchmarks.regression.comparison import regression_of, regressions


def run(verdict="good", **changes):
    usual = {"reference": "sound", "worst_error": 0.1, "derived_error": 0.1, "evaluations": 1000}
    return {"verdict": verdict} | usual | changes


@pytest.mark.parametrize(
    ("now", "before", "is_regression"),
    [
        (run(worst_error=0.19), run(), False),
        (run(worst_error=0.21), run(), True),
        (run(derived_error=0.21), run(), True),
        (run(worst_error=0.21), {}, True),
        (run(worst_error=0.3), run(worst_error=0.3), False),
        (run(worst_error=0.6), run("approximate", worst_error=0.6), True),
        (run(worst_error=0.3, reference="unsound"), run(), False),
        (run("approximate", worst_error=0.3), run(), False),
        (run("approximate", worst_error=0.6), run(), True),
        (run("approximate", worst_error=0.6), run(worst_error=0.6), False),
        (run("unreliable"), run(), True),
        (run("unreliable"), run(worst_error=0.6), False),
        ({"failure": "the process died"}, run(), True),
    ],
)
def test_a_run_regresses_only_where_it_is_clearly_worse(now, before, is_regression):
    assert bool(regression_of(now, before)) == is_regression


def test_cost_regresses_by_a_suites_median_and_not_by_one_run():
    baseline = {(f"applied/{name}", 1): run() for name in range(10)}
    assert not regressions(baseline | {("applied/0", 1): run(evaluations=9000)}, baseline)
    dearer = dict.fromkeys(baseline, run(evaluations=1200))
    assert regressions(dearer, baseline) == ["applied: a median of 1.20 times the evaluations"]
