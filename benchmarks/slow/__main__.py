"""The slow models beside Stan's default NUTS and nutpie: errors, CPU time and effective draws."""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import stanvi
from benchmarks import harness, peers
from benchmarks.harness import Record, middle
from benchmarks.slow import held_out, tuned
from stanvi.refine.mixing import mixing
from stanvi.results.measures import LEVELS, quantiles

SUITES = {"slow": tuned.PROBLEMS, "held_out": held_out.PROBLEMS}
_SOUND_SIZE, _SOUND_R_HAT, _SOUND_DIVERGENT = 400, 1.03, 0.005
_FAR_LONGER = 8  # times; a median below that is not affected by stopping there


def parameters(result: stanvi.Fit | stanvi.Posterior | stanvi.NutsFit) -> np.ndarray:
    table = result._record.table
    return table.select(table.parameters).values


def run_nuts(build: Callable, seed: int, file: Path) -> Record:
    model = stanvi.Model(*build())
    run = stanvi.nuts(model, seed=seed, sampler="embedded", threads=1, progress=False)
    counts = {"divergences": run.divergences, "gradients": run.gradient_evaluations}
    np.savez(file, values=parameters(run).astype("f4"), **counts)
    return {}


def run_one_chain(build: Callable) -> Record:
    """For the cost of NUTS's gradients just now. A reference may be from hours before."""
    options = {"seed": 1, "chains": 1, "sampler": "embedded", "threads": 1, "progress": False}
    run, seconds = harness.timed(partial(stanvi.nuts, stanvi.Model(*build()), **options))
    return {"seconds": seconds, "gradients": run.gradient_evaluations}


def run_ours(build: Callable, method: str, seed: int, threads: int, file: Path) -> Record:
    work = partial(getattr(stanvi, method), stanvi.Model(*build()), seed=seed, threads=threads)
    began = time.perf_counter()
    result, seconds = harness.timed(work)
    elapsed, found = time.perf_counter() - began, result.diagnostics
    np.save(file, quantiles(parameters(result), LEVELS).astype("f4"))
    return {
        "seconds": seconds,
        "elapsed": elapsed,
        "evaluations": harness.evaluations(result),
        "size": getattr(found, "effective_size", None),
        "end": f"{found.verdict} {getattr(result, 'method', '')}".strip(),
    }


def run_traced(build: Callable, **options) -> Record:
    """The most that Python and NumPy hold at once, beyond the model."""
    model = stanvi.Model(*build())
    tracemalloc.start()
    result = stanvi.sample(model, seed=1, threads=1, exact=True, **options)
    kept = result._record.table.values.nbytes
    return {"peak": tracemalloc.get_traced_memory()[1] / 1e6, "kept": kept / 1e6}


def run_nutpie(build: Callable, low_rank: bool) -> Record:
    return {"seconds": peers.nutpie_seconds(stanvi.Model(*build()), 1, low_rank)}


class Reference:
    """Default runs of NUTS, pooled until they are sound. The first's gradients are its cost."""

    def __init__(self, build: Callable, folder: Path, most_runs: int) -> None:
        runs = []
        for seed in range(1, most_runs + 1):
            if not (file := folder / f"{build.__name__}.{seed}.npz").exists():
                harness.isolated(partial(run_nuts, build, seed, file), 7200)
            runs.append(dict(np.load(file)))
            values = np.vstack([run["values"] for run in runs]).astype(float)
            self._varying = values.std(axis=0) > 1e-6 * np.abs(values.mean(axis=0))
            self._values = values[:, self._varying]
            r_hat, sizes = mixing(self._values, 4 * seed)
            runs[-1]["size"], self.first = sizes.min(), runs[0]
            is_smooth = sum(run["divergences"] for run in runs) < _SOUND_DIVERGENT * len(values)
            self.is_sound = is_smooth and sizes.min() >= _SOUND_SIZE and r_hat.max() < _SOUND_R_HAT
            if self.is_sound or not is_smooth:
                break

    def worst_error(self, theirs: np.ndarray) -> float:
        gaps = np.abs(theirs[:, self._varying] - quantiles(self._values, LEVELS)).mean(axis=0)
        return float((gaps / self._values.std(axis=0)).max())


class Trial:
    """One posterior's runs. Each method of `PARTS` gives its row of a table."""

    def __init__(
        self, build: Callable, journal: harness.Journal, options: argparse.Namespace
    ) -> None:
        self._build, self._journal, self._options = build, journal, options
        self._reference = Reference(build, options.results / "nuts", options.most_runs)
        chain = journal.get(f"{build.__name__} NUTS", partial(run_one_chain, build))
        self._nuts_seconds = (
            chain["seconds"] / chain["gradients"] * self._reference.first["gradients"]
        )

    def sample(self) -> Record:
        runs, nuts = self._runs("sample"), self._reference.first
        seconds, evaluations = (middle(runs, key) for key in ("seconds", "evaluations"))
        return {
            "NUTS s": self._nuts_seconds,
            "sample s": seconds,
            "times faster": self._nuts_seconds / seconds,
            "slowest seed": self._nuts_seconds / max(run["seconds"] for run in runs),
            "times fewer evaluations": nuts["gradients"] / evaluations,
            "NUTS draws/s": nuts["size"] / self._nuts_seconds,
            "sample draws/s": np.median([run["size"] / run["seconds"] for run in runs]),
            "sound reference": bool(self._reference.is_sound),
        } | self._outcomes(runs)

    def fit(self) -> Record:
        seconds = middle(runs := self._runs("fit"), "seconds")
        return {"fit s": seconds, "times faster": self._nuts_seconds / seconds} | self._outcomes(
            runs
        )

    def nutpie(self) -> Record:
        """A setting is stopped once it is slower than the other, or far slower than `sample`."""
        ours, name = middle(self._runs("sample"), "seconds"), self._build.__name__
        quickest = _FAR_LONGER * ours
        found: Record = {}
        for setting in ("diagonal", "low rank"):
            work = partial(run_nutpie, self._build, setting == "low rank")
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
                f"{self._build.__name__} memory {options}",
                partial(run_traced, self._build, **options),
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
            key = f"{self._build.__name__} {method} {seed} {threads}"
            file = self._options.results / "quantiles" / f"{key}.npy"
            run = self._journal.get(
                key, partial(run_ours, self._build, method, seed, threads, file)
            )
            if "failure" in run:
                raise RuntimeError(f"{key} failed: {run['failure']}")
            runs.append(run | {"error": self._reference.worst_error(np.load(file))})
        return runs

    def _outcomes(self, runs: list[Record]) -> Record:
        return {
            "worst errors": ", ".join(f"{run['error']:.2f}" for run in runs),
            "ends": ", ".join(dict.fromkeys(run["end"] for run in runs)),
        }


PARTS = {name: getattr(Trial, name) for name in ("sample", "fit", "nutpie", "cores", "memory")}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["sample"])
    parser.add_argument("--only", nargs="+", metavar="TEXT", default=[""], help="parts of names")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--most-runs", type=int, default=3, help="of NUTS, for a sound reference")
    options = parser.parse_args()
    harness.import_everything()
    for folder in ("nuts", "quantiles"):
        (options.results / folder).mkdir(parents=True, exist_ok=True)
    journal = harness.Journal(options.results / "slow.jsonl")
    for suite in options.suites:
        tables: dict[str, list[Record]] = {part: [] for part in options.parts}
        for build in SUITES[suite]:  # a posterior's runs follow each other, as the machine drifts
            if any(text in build.__name__ for text in options.only):
                trial = Trial(build, journal, options)
                for part, rows in tables.items():
                    rows.append({"posterior": build.__name__} | PARTS[part](trial))
        for part, rows in tables.items():
            if rows:
                print(f"\n## {suite}: {part}\n")
                print(harness.markdown(rows[0], [row.values() for row in rows]))
            if rows and "times faster" in rows[0]:
                print(f"\nThe median is {middle(rows, 'times faster'):.1f} times faster.")
    print(f"\n{harness.machine()}")


if __name__ == "__main__":
    main()
