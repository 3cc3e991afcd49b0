"""Runs `sample` on the suites, and compares its errors, verdicts and costs with a baseline."""

import argparse
import time
from functools import partial
from pathlib import Path

import stanvi
from benchmarks import harness, problems
from benchmarks.regression import comparison, records
from benchmarks.regression.records import Records

BASELINE = Path(__file__).with_name("baseline.jsonl")
# Each of these takes `sample` minutes, which a run of a quarter of an hour can't spare.
_SLOWEST = ("slow/crackers", "slow_held_out/road_deaths")


def parse() -> argparse.Namespace:
    """Returns the command's options."""
    parser = harness.parser(__doc__, "where the records and brms's programs are written")
    problems.add_selection(parser, problems.WITH_REFERENCES, problems.WITH_REFERENCES)
    add = parser.add_argument
    add("--all", action="store_true", help=f"with {' and '.join(_SLOWEST)}, as --only also allows")
    add("--seeds", nargs="+", type=int, default=[1])
    add("--workers", type=int, default=2, help="processes, each with one thread")
    add("--limit", type=float, default=900, help="seconds by the clock, after which a run fails")
    add("--output", type=Path, help="the file for the records; by default RESULTS/regression.jsonl")
    add("--baseline", type=Path, help="records to compare with, in place of the repository's")
    add("--records", type=Path, help="run nothing, and compare these records of an earlier run")
    add("--update", action="store_true", help="then put the records into the baseline")
    options = parser.parse_args()
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    for file in (options.records, None if options.update else options.baseline):
        if file and not file.is_file():
            parser.error(f"there is no file {file}")
    return options


def run(options: argparse.Namespace, baseline: Records) -> Records:
    """Returns the records of the chosen problems, which it also prints and writes as they come."""
    chosen = problems.select(options)
    if not (options.all or options.only):
        if left_out := [problem.key for problem in chosen if problem.key in _SLOWEST]:
            print(f"Left to --all: {', '.join(left_out)}.")
        chosen = [problem for problem in chosen if problem.key not in left_out]
    works = {(p.key, s): partial(records.measure, p, s) for p in chosen for s in options.seeds}
    # The longest go first, so that no worker ends alone.
    order = sorted(works, key=lambda key: -baseline.get(key, {}).get("seconds", 0))
    output, found = options.output or options.results / "regression.jsonl", {}
    harness.import_everything()
    print(f"{len(works)} runs of {Path(stanvi.__file__).resolve().parent}, into {output}")
    for key, record in harness.each_isolated(
        {key: works[key] for key in order}, options.limit, options.workers
    ):
        found[key] = {"problem": key[0], "seed": key[1]} | record
        records.write(output, found)
        print(*key, comparison.outcome(record), flush=True)
    return found


def main() -> int:
    """Returns the exit status, which is 1 if anything regressed."""
    options, began = parse(), time.monotonic()
    baseline_file = options.baseline or BASELINE
    baseline = records.read(baseline_file) if baseline_file.exists() else {}
    found = records.read(options.records) if options.records else run(options, baseline)
    if not found:
        raise SystemExit("There are no runs to compare.")
    if notable := comparison.notable_table(found, baseline):
        print(f"\n{notable}")
    print(f"\n{comparison.suite_table(found, baseline)}\n")
    if not options.records:
        print(f"{(time.monotonic() - began) / 60:.1f} minutes on {harness.machine()}\n")
    regressions = comparison.regressions(found, baseline)
    print("\n- ".join(["Regressions:", *regressions]) if regressions else "No regressions.")
    if options.update:
        records.write(baseline_file, baseline | found)
        print(f"Updated {baseline_file}.")
    return int(bool(regressions) and not options.update)


if __name__ == "__main__":
    raise SystemExit(main())
