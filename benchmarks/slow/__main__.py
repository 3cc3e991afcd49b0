"""The slow models beside Stan's default NUTS and nutpie: errors, CPU time and effective draws."""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np

import stanvi
from benchmarks import harness, peers, problems
from benchmarks.harness import Record, middle
from benchmarks.problems import Problem
from benchmarks.references import making
from benchmarks.references.margins import varying
from benchmarks.references.reference import Reference
from stanvi.refine.mixing import mixing

SUITES = ["slow", "slow_held_out"]
_NUTS_LIMIT = 7200  # seconds; the slowest default run takes an eighth of that
_FAR_LONGER = 8  # times; a median below that is not affected by stopping there


def run_nuts(problem: Problem) -> Record:
    """Returns the gradients of a default run of NUTS, and its parameters' least effective size."""
    run = stanvi.nuts(problem.model(), seed=1, sampler="embedded", threads=1, progress=False)
    values = run._record.table.only_parameters().values
    size = np.nanmin(mixing(values[:, varying(values)], 4)[1])
    return {"gradients": run.gradient_evaluations, "size": float(size)}


def run_one_chain(problem: Problem) -> Record:
    """For the cost of NUTS's gradients just now. The whole run may be from hours before."""
    options = {"seed": 1, "chains": 1, "sampler": "embedded", "threads": 1, "progress": False}
    run, seconds = harness.timed(partial(stanvi.nuts, problem.model(), **options))
    return {"seconds": seconds, "gradients": run.gradient_evaluations}


def run_ours(
    problem: Problem, reference: Reference, method: str, seed: int, threads: int
) -> Record:
    model = problem.model()
    work = partial(getattr(stanvi, method), model, seed=seed, threads=threads)
    began = time.perf_counter()
    result, seconds = harness.timed(work)
    elapsed, found = time.perf_counter() - began, result.diagnostics
    table = result._record.table
    return reference.errors(model, table.labels, table.values) | {
        "seconds": seconds,
        "elapsed": elapsed,
        "evaluations": harness.evaluations(result),
        "size": getattr(found, "effective_size", None),
        "end": f"{found.verdict} {getattr(result, 'method', '')}".strip(),
    }


def run_traced(problem: Problem, **options) -> Record:
    """The most that Python and NumPy hold at once, beyond the model."""
    model = problem.model()
    tracemalloc.start()
    result = stanvi.sample(model, seed=1, threads=1, exact=True, **options)
    kept = result._record.table.values.nbytes
    return {"peak": tracemalloc.get_traced_memory()[1] / 1e6, "kept": kept / 1e6}


def run_nutpie(problem: Problem, low_rank: bool) -> Record:
    return {"seconds": peers.nutpie_seconds(problem.model(), 1, low_rank)}


class Trial:
    """One posterior's runs. Each method of `PARTS` gives its row of a table."""

    def __init__(
        self, problem: Problem, journal: harness.Journal, options: argparse.Namespace
    ) -> None:
        self._problem, self._journal, self._options = problem, journal, options
        self._reference = making.available_or_made(problem, options.results, _NUTS_LIMIT)
        if not self._reference:
            raise RuntimeError(f"NUTS made no reference for {problem.key}")
        self._nuts = journal.get(
            f"{problem.name} whole NUTS", partial(run_nuts, problem), _NUTS_LIMIT
        )
        chain = journal.get(f"{problem.name} NUTS", partial(run_one_chain, problem))
        self._nuts_seconds = chain["seconds"] / chain["gradients"] * self._nuts["gradients"]

    def sample(self) -> Record:
        runs, nuts = self._runs("sample"), self._nuts
        seconds, evaluations = (middle(runs, key) for key in ("seconds", "evaluations"))
        return {
            "NUTS s": self._nuts_seconds,
            "sample s": seconds,
            "times faster": self._nuts_seconds / seconds,
            "slowest seed": self._nuts_seconds / max(run["seconds"] for run in runs),
            "times fewer evaluations": nuts["gradients"] / evaluations,
            "NUTS draws/s": nuts["size"] / self._nuts_seconds,
            "sample draws/s": np.median([run["size"] / run["seconds"] for run in runs]),
            "sound reference": self._reference.soundness.is_sound,
        } | self._outcomes(runs)

    def fit(self) -> Record:
        seconds = middle(runs := self._runs("fit"), "seconds")
        return {"fit s": seconds, "times faster": self._nuts_seconds / seconds} | self._outcomes(
            runs
        )

    def nutpie(self) -> Record:
        """A setting is stopped once it is slower than the other, or far slower than `sample`."""
        ours, name = middle(self._runs("sample"), "seconds"), self._problem.name
        quickest = _FAR_LONGER * ours
        found: Record = {}
        for setting in ("diagonal", "low rank"):
            work = partial(run_nutpie, self._problem, setting == "low rank")
            run = self._journal.get(f"{name} nutpie {setting}", work, quickest)
            found[f"{setting} s"] = run.get("seconds", run.get("failure"))
            quickest = min(quickest, run.get("seconds", quickest))
        return found | {"times faster": quickest / ours}

    def cores(self) -> Record:
        """By the clock, with `threads=2` and with one."""
        one, two = (middle(self._runs("sample", threads), "elapsed") for threads in (1, 2))
        return {"one core s": one, "two cores s": two, "times faster": one / two}

    def memory(self) -> Record:
        """With longer chains for the same 4,000 draws, and with four times the draws."""
        usual, longer, more = (
            self._journal.get(
                f"{self._problem.name} memory {options}",
                partial(run_traced, self._problem, **options),
            )
            for options in ({}, {"effective_size": 2000}, {"draws": 16_000})
        )
        return {
            "draws MB": usual["kept"],
            "peak MB": usual["peak"],
            "longer chains, times": longer["peak"] / usual["peak"],
            "more draws, times": more["peak"] / usual["peak"],
        }

    def _runs(self, method: str, threads: int = 1) -> list[Record]:
        runs = []
        for seed in self._options.seeds:
            key = f"{self._problem.name} {method} {seed} {threads}"
            work = partial(run_ours, self._problem, self._reference, method, seed, threads)
            run = self._journal.get(key, work)
            if "failure" in run:
                raise RuntimeError(f"{key} failed: {run['failure']}")
            runs.append(run)
        return runs

    def _outcomes(self, runs: list[Record]) -> Record:
        return {
            "worst errors": ", ".join(f"{run['worst_error']:.2f}" for run in runs),
            "derived": ", ".join(f"{run['derived_error']:.2f}" for run in runs),
            "ends": ", ".join(dict.fromkeys(run["end"] for run in runs)),
        }


PARTS = {name: getattr(Trial, name) for name in ("sample", "fit", "nutpie", "cores", "memory")}


def main() -> None:
    parser = harness.parser(__doc__)
    problems.add_selection(parser, SUITES, SUITES)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["sample"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    harness.import_everything()
    chosen = problems.select(options)
    journal = harness.Journal(options.results / "slow.jsonl")
    for suite in options.suites:
        tables: dict[str, list[Record]] = {part: [] for part in options.parts}
        for problem in chosen:  # a posterior's runs follow each other, as the machine drifts
            if problem.suite == suite:
                trial = Trial(problem, journal, options)
                for part, rows in tables.items():
                    rows.append({"posterior": problem.name} | PARTS[part](trial))
        for part, rows in tables.items():
            if rows:
                print(f"\n## {suite}: {part}\n")
                print(harness.markdown(rows[0], [row.values() for row in rows]))
            if rows and "times faster" in rows[0]:
                print(f"\nThe median is {middle(rows, 'times faster'):.1f} times faster.")
    print(f"\n{harness.machine()}")


if __name__ == "__main__":
    main()
