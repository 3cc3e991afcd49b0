"""What changed between two sets of records, and which of the changes are regressions."""

import numpy as np

from benchmarks.harness import VERDICT_BOUNDS, Record, markdown
from benchmarks.regression.records import Records

_MOST_COST_RATIO = 1.10  # of evaluations, as a median over runs
_LEAST_RUNS = 10  # for such a median to be more than chance: one run's cost often doubles
_NOTABLE_COST_RATIO = 3  # for one run to be listed


def is_wrong(record: Record) -> bool:
    """Returns whether a run is further from a sound reference than its verdict allows."""
    error = max(record.get("worst_error", 0), record.get("derived_error", 0))
    bound = VERDICT_BOUNDS.get(record.get("verdict"), np.inf)
    return record.get("reference") == "sound" and error > bound


def regression_of(record: Record, before: Record) -> str | None:
    """Returns how a run is clearly worse than before, if it is. A new run's `before` is empty."""
    if "failure" in record:
        return None if "failure" in before else "it fails"
    if is_wrong(record) and not (is_wrong(before) and before["verdict"] == record["verdict"]):
        # A wrong "good" that now admits to being approximate has become more honest.
        is_more_honest = is_wrong(before) and before["verdict"] == "good"
        return None if is_more_honest else f'a new wrong "{record["verdict"]}"'
    was_right = before.get("verdict") == "good" and not is_wrong(before)
    return "it is no longer usable" if was_right and record["verdict"] == "unreliable" else None


def regressions(records: Records, baseline: Records) -> list[str]:
    """Returns a line for each run that is clearly worse, and for each suite that costs more."""
    lines = [
        f"{problem}, seed {seed}: {reason}"
        for (problem, seed), record in sorted(records.items())
        if (reason := regression_of(record, baseline.get((problem, seed), {})))
    ]
    for suite, runs in _by_suite(records).items():
        ratios = _ratios(runs, baseline, "evaluations")
        if len(ratios) >= _LEAST_RUNS and (ratio := np.median(ratios)) > _MOST_COST_RATIO:
            lines.append(f"{suite}: a median of {ratio:.2f} times the evaluations")
    return lines


def suite_table(records: Records, baseline: Records) -> str:
    """Returns a table with each suite's verdicts, largest errors and cost beside the baseline's."""
    rows = [
        {"suite": suite} | _totals(runs, baseline) for suite, runs in _by_suite(records).items()
    ]
    return markdown(rows[0], [row.values() for row in rows])


def notable_table(records: Records, baseline: Records) -> str | None:
    """Returns a table of the runs that failed, aren't rightly "good" or changed much, if any."""
    rows = []
    for key, record in sorted(records.items()):
        before = baseline.get(key, {})
        ratio = next(iter(_ratios({key: record}, baseline, "evaluations")), None)
        is_usual = all(
            run.get("verdict") == "good" and not is_wrong(run) for run in (record, before) if run
        )
        if not is_usual or (ratio and max(ratio, 1 / ratio) > _NOTABLE_COST_RATIO):
            rows.append([*key, outcome(record), outcome(before) if before else None, ratio])
    header = "posterior", "seed", "now", "baseline", "evaluations, ratio"
    return markdown(header, rows) if rows else None


def outcome(record: Record) -> str:
    """Returns a run's verdict and worst errors in a few words."""
    if "failure" in record:
        return "failed: " + " ".join(record["failure"].split())
    words = [f"{'WRONG ' * is_wrong(record)}{record['verdict']} ({record['method']})"]
    for error, label in (("worst_error", "worst_parameter"), ("derived_error", "worst_derived")):
        if error in record:
            words.append(f"{record[error]:.2f} in {record[label]}")
    if record["reference"] != "sound":
        words.append(f"{record['reference']} reference")
    return ", ".join(words)


def _by_suite(records: Records) -> dict[str, Records]:
    suites: dict[str, Records] = {}
    for key in sorted(records):
        suites.setdefault(key[0].partition("/")[0], {})[key] = records[key]
    return suites | {"all": records} if len(suites) > 1 else suites


def _ratios(records: Records, baseline: Records, cost: str) -> list[float]:
    return [
        record[cost] / baseline[key][cost]
        for key, record in records.items()
        if record.get(cost) and baseline.get(key, {}).get(cost)
    ]


def _totals(records: Records, baseline: Records) -> Record:
    runs = list(records.values())
    judged = [run for run in runs if run.get("reference") == "sound"]
    row: Record = {
        "runs": len(runs),
        "sound reference": len(judged),
        "good": sum(run.get("verdict") == "good" for run in runs),
        "wrong": sum(map(is_wrong, runs)),
        "failed": sum("failure" in run for run in runs),
    }
    for title, error in (("parameters", "worst_error"), ("derived", "derived_error")):
        errors = [run[error] for run in judged if run["verdict"] == "good" and error in run]
        row[f"worst good: {title}"] = max(errors, default=None)
    row["CPU s"] = sum(run.get("seconds", 0.0) for run in runs)
    row["in the baseline"] = sum(key in baseline for key in records)
    for title, cost in (("evaluations", "evaluations"), ("CPU", "seconds")):
        ratios = _ratios(records, baseline, cost)
        row[f"{title}, median ratio"] = f"{np.median(ratios):.2f}" if ratios else None
    return row
