"""Speed, as ratios measured side by side. Run it with nothing else on the machine."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import stanvi
from benchmarks import harness, problems
from benchmarks.examples import example_1, example_2
from benchmarks.harness import Record, markdown, timed
from benchmarks.races import median, race, race_rows, race_table
from benchmarks.references import making
from benchmarks.references.reference import Reference
from stanvi.optimize import auto
from stanvi.optimize.settings import Settings
from stanvi.target import MeteredTarget

PARTS = ("suites", "examples", "imports", "warm_start", "adadelta")
_SEEDS = (1, 2, 3)
_LADDER = (2000, 8000, 32_000)


class StopwatchTarget:
    """Adds up the CPU time spent inside Stan."""

    def __init__(self, model: stanvi.Model) -> None:
        self._backend, self.dimension, self.seconds = model._loaded.backend, model.dimension, 0.0

    def log_density(self, points):
        return self._time(self._backend.log_density, points)

    def log_density_gradient(self, points):
        return self._time(self._backend.log_density_gradient, points)

    def _time(self, function, points):
        result, seconds = timed(partial(function, points))
        self.seconds += seconds
        return result


def overhead(make_model, seeds=_SEEDS, **settings) -> Record:
    target, seconds = StopwatchTarget(make_model()), 0.0
    for seed in seeds:
        arguments = MeteredTarget(target), Settings(**settings), np.random.default_rng(seed)
        with np.errstate(all="ignore"):
            seconds += timed(partial(auto.optimize, *arguments))[1]
    return {"ratio": seconds / target.seconds}


def imports() -> Record:
    def fastest(*arguments: str) -> float:
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        return min(harness.timed_children(run) for _ in range(3))

    arviz = fastest("-c", "import arviz")
    return {
        "import": fastest("-c", "import stanvi") / arviz,
        "help": fastest("-m", "stanvi", "--help") / arviz,
    }


def warm_start(problem: problems.Problem) -> Record:
    """Evaluations for each effective draw, warm over cold. The fit's own count against the warm."""
    model = problem.model()
    fit, costs = stanvi.fit(model, seed=1), []
    for start in (None, fit):
        run = stanvi.nuts(model, seed=1, start=start, sampler="embedded", threads=1)
        spent = run.gradient_evaluations + (harness.evaluations(fit) if start else 0)
        costs.append(spent / run.summary(run._record.table.parameters)["ess_bulk"].min())
    return {"ratio": costs[1] / costs[0]}


def adadelta(problem: problems.Problem, truth: Reference) -> Record:
    """The time of the shortest run that is as accurate as the default fit, or within 0.1."""

    def attempt(**options) -> tuple[float, float]:
        fit, seconds = timed(lambda: stanvi.fit(model, seed=1, timeout=30, threads=1, **options))
        table = fit._record.table
        return truth.errors(model, table.labels, table.values)["worst_error"], seconds

    model = problem.model()
    error, ours = attempt()
    for steps in _LADDER:
        theirs, seconds = attempt(optimizer="adadelta", max_steps=steps)
        if theirs <= max(error, 0.1):
            break
    return {"reached": theirs <= max(error, 0.1), "ratio": seconds / ours}


def main() -> None:
    parser = harness.parser(__doc__)
    problems.add_selection(parser, ["applied"])
    parser.add_argument("--data", type=Path, help="the folder with the paper's data")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    harness.import_everything()
    get, chosen, rows = (
        harness.Journal(options.results / "speed.jsonl").get,
        problems.select(options),
        [],
    )
    reference = [problem for problem in chosen if problem.suite == "reference"]

    if "suites" in options.parts:
        for suite in dict.fromkeys(problem.suite for problem in chosen):
            records = {
                p.name: get(f"race {p.name}", partial(race, p.model), 7200)
                for p in chosen
                if p.suite == suite
            }
            print(f"\n## {suite}\n\n{race_table(records)}")
            rows += race_rows(f"{suite}, median of {len(records)}", list(records.values()))
    if "examples" in options.parts and options.data:
        first, second = partial(example_1, options.data), partial(example_2, options.data)
        rows += race_rows("Example 1", [get("race example 1", partial(race, first))])
        for name, work in (
            ("Example 1", partial(overhead, first)),
            ("Example 2 (K = 10)", partial(overhead, second, _SEEDS[:1], rank=10)),
        ):
            ratio = get(f"overhead {name}", work).get("ratio")
            rows.append([f"{name}: the optimiser's time over its Stan calls'", ratio])
    if "imports" in options.parts:
        found = get("imports", imports)
        rows.append(["`import stanvi` over `import arviz`", found.get("import")])
        rows.append(["`stanvi --help` over `import arviz`", found.get("help")])
    if "warm_start" in options.parts:
        for suite in dict.fromkeys(problem.suite for problem in chosen):
            records = [
                get(f"warm {p.name}", partial(warm_start, p)) for p in chosen if p.suite == suite
            ]
            label = f"{suite}: evaluations for an effective draw, from a fit over cold"
            rows.append([f"{label}, median of {len(records)}", median(records, "ratio")])
            rows.append([f"{label}, largest", max(record["ratio"] for record in records)])
    if "adadelta" in options.parts:
        truths = {p: making.available_or_made(p, options.results, 60) for p in reference}
        records = [
            get(f"adadelta {p.name}", partial(adadelta, p, truth)) for p, truth in truths.items()
        ]
        reached = [record for record in records if record.get("reached")]
        label = f"ADADELTA as accurate within {_LADDER[-1]:,} steps"
        rows.append([label, f"{len(reached)} of {len(records)}"])
        rows.append(["on those, median: its time over ours", median(reached, "ratio")])
    print(f"\n{markdown(['measure', 'found'], rows)}\n\n{harness.machine()}")


if __name__ == "__main__":
    main()
