"""`sample` beside Stan's default NUTS on the slow models: errors, CPU time and effective draws."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import stanvi
from benchmarks import harness
from benchmarks.harness import Record
from benchmarks.slow import held_out, tuned
from stanvi.refine.mixing import mixing
from stanvi.results.measures import LEVELS, quantiles

SUITES = {"slow": tuned.PROBLEMS, "held_out": held_out.PROBLEMS}
_SOUND_SIZE, _SOUND_R_HAT, _SOUND_DIVERGENT = 400, 1.03, 0.005


def parameters(result: stanvi.Posterior | stanvi.NutsFit) -> np.ndarray:
    table = result._record.table
    return table.select(table.parameters).values


def run_nuts(build: Callable, seed: int, file: Path) -> Record:
    model = stanvi.Model(*build())
    run, seconds = harness.timed(
        partial(stanvi.nuts, model, seed=seed, sampler="embedded", threads=1, progress=False)
    )
    costs = {"seconds": seconds, "gradients": run.gradient_evaluations}
    np.savez(file, values=parameters(run).astype("f4"), divergences=run.divergences, **costs)
    return {}


def run_sample(build: Callable, seed: int, file: Path) -> Record:
    model = stanvi.Model(*build())
    result, seconds = harness.timed(partial(stanvi.sample, model, seed=seed, threads=1))
    np.save(file, quantiles(parameters(result), LEVELS).astype("f4"))
    found = result.diagnostics
    return {
        "seconds": seconds,
        "evaluations": harness.evaluations(result),
        "size": found.effective_size,
        "verdict": found.verdict,
        "method": result.method,
    }


class Reference:
    """Default runs of NUTS, pooled until they are sound. The first is the one that is timed."""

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


def row(build: Callable, journal: harness.Journal, options: argparse.Namespace) -> Record:
    name, folder = build.__name__, options.results
    files = {seed: folder / "sample" / f"{name}.{seed}.npy" for seed in options.seeds}
    runs = [journal.get(f"{name} {s}", partial(run_sample, build, s, f)) for s, f in files.items()]
    if not options.most_runs or any("failure" in run for run in runs):
        return {"posterior": name}
    reference = Reference(build, folder / "nuts", options.most_runs)
    nuts, errors = reference.first, [reference.worst_error(np.load(f)) for f in files.values()]
    seconds = np.median([run["seconds"] for run in runs])
    return {
        "posterior": name,
        "NUTS s": float(nuts["seconds"]),
        "sample s": seconds,
        "times faster": nuts["seconds"] / seconds,
        "slowest seed": nuts["seconds"] / max(run["seconds"] for run in runs),
        "times fewer evaluations": nuts["gradients"] / np.median([r["evaluations"] for r in runs]),
        "NUTS draws/s": nuts["size"] / nuts["seconds"],
        "sample draws/s": np.median([run["size"] / run["seconds"] for run in runs]),
        "worst errors": ", ".join(f"{error:.2f}" for error in errors),
        "sound reference": bool(reference.is_sound),
        "ends": ", ".join(dict.fromkeys(f"{run['verdict']} {run['method']}" for run in runs)),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--only", nargs="+", metavar="TEXT", default=[""], help="parts of names")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--most-runs", type=int, default=3, help="of NUTS; 0 runs `sample` alone")
    options = parser.parse_args()
    harness.import_everything()
    for part in ("nuts", "sample"):
        (options.results / part).mkdir(parents=True, exist_ok=True)
    journal = harness.Journal(options.results / "slow.jsonl")
    for suite in options.suites:
        chosen = [b for b in SUITES[suite] if any(text in b.__name__ for text in options.only)]
        rows = [row(build, journal, options) for build in chosen]
        if measured := [each for each in rows if "times faster" in each]:
            print(f"\n## {suite}\n")
            print(harness.markdown(measured[0], [each.values() for each in measured]))
            median = np.median([each["times faster"] for each in measured])
            print(f"\nThe median of {len(measured)} of {len(rows)} is {median:.1f} times faster.")
    print(f"\n{harness.machine()}")


if __name__ == "__main__":
    main()
