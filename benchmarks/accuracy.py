"""Errors, gradients, CPU time and verdicts across the suites, beside Stan's own algorithms."""

import json
from collections import Counter
from functools import partial

import numpy as np

import stanvi
from benchmarks import harness, peers, problems
from benchmarks.harness import Record, markdown, middle
from benchmarks.references import making
from benchmarks.references.reference import Reference

PEERS = {
    "advi_meanfield": partial(peers.advi, full_rank=False),
    "advi_fullrank": partial(peers.advi, full_rank=True),
    "pathfinder": peers.pathfinder,
    "nuts": peers.nuts,
}
Runs = dict[tuple[str, str, int], Record]  # by posterior, method and seed


def fit_options(method: str) -> dict[str, object]:
    """`stanvi:copula=t,rank=5` is a fit with those options, and `sample:...` likewise."""
    if method == "adadelta":
        return {"optimizer": "adadelta"}
    pairs = [pair.split("=") for pair in method.partition(":")[2].split(",") if pair]
    return {k: json.loads(v) if v.isdigit() or v == "false" else v for k, v in pairs}


def measure(
    problem: problems.Problem, truth: Reference | None, method: str, seed: int, timeout: float
) -> Record:
    model = problem.model()
    if method in PEERS:
        labels, values, record = PEERS[method](model, seed)
    else:
        options = {"seed": seed, "timeout": timeout, "threads": 1, **fit_options(method)}
        run = stanvi.sample if method.startswith("sample") else stanvi.fit
        result, seconds = harness.timed(lambda: run(model, **options))
        table, found, fit = result._record.table, result.diagnostics, getattr(result, "fit", result)
        labels, values = table.labels, table.values
        parameters = values[:, table.positions(table.parameters)]
        record = {
            "seconds": seconds,
            "gradients": found.gradient_evaluations,
            "densities": found.density_evaluations,
            "verdict": found.verdict,
            "converged": found.ending in ("converged", "finished"),
            "finite": len(values) == peers.DRAWS and bool(np.isfinite(parameters).all()),
            "estimated_error": fit.diagnostics.estimated_error,
            "modes": fit.diagnostics.modes,
            "rank": fit.info.rank,
            "drivers": len(fit.info.drivers),
        }
        if result is not fit:
            record |= {"rung": result.method, "fit_verdict": fit.diagnostics.verdict}
            record["message"] = found.message
    record["m"] = model.dimension
    is_judged = truth and truth.soundness.is_sound
    return record | (truth.errors(model, labels, values) if is_judged else {})


def worst(record: Record) -> float:
    return np.inf if "failure" in record else record.get("worst_error", np.nan)


def print_posteriors(runs: Runs, methods: list[str], seeds: list[int]) -> None:
    rows = []
    for name in dict.fromkeys(name for name, _, _ in runs):
        own, *others = ([runs[name, method, seed] for seed in seeds] for method in methods)
        verdicts = dict.fromkeys(r.get("verdict", r.get("failure", "")) for r in own)
        figures = [middle(own, key) for key in ("mean_error", "gradients", "densities", "seconds")]
        beside = [np.median([worst(record) for record in records]) for records in others]
        derived = [record["derived_error"] for record in own if "derived_error" in record]
        largest = max(map(worst, own)), max(derived, default=None)
        rows.append([name, own[0].get("m"), *largest, *figures, ", ".join(verdicts), *beside])
    header = ["posterior", "m", "worst error", "derived", "mean error", "gradients", "densities"]
    print(markdown([*header, "CPU s", "verdict", *methods[1:]], rows))


def totals(records: list[Record]) -> Record:
    errors = np.sort([error for error in map(worst, records) if not np.isnan(error)])
    judged = [record for record in records if "verdict" in record]
    return {
        "measured": len(errors),
        "median worst error": errors[len(errors) // 2] if len(errors) else None,
        "largest": errors[-1] if len(errors) else None,
        **{f"≤ {bound}": int((errors <= bound).sum()) for bound in (0.1, 0.15, 0.3, 1)},
        "median mean error": middle(records, "mean_error"),
        "median gradients": middle(records, "gradients"),
        "median densities": middle(records, "densities"),
        "median CPU s": middle(records, "seconds"),
        "failed": sum("failure" in record for record in records),
        "good": sum(record["verdict"] == "good" for record in judged) if judged else None,
        "separate modes": sum(record["modes"] > 1 for record in judged) if judged else None,
        "rungs": ", ".join(
            f"{n} {r}" for r, n in Counter(r["rung"] for r in judged if "rung" in r).items()
        ),
        **{
            key: f"{sum(record[key] for record in judged)} of {len(judged)}" if judged else ""
            for key in ("converged", "finite")
        },
    }


def print_totals(runs: Runs, methods: list[str], seeds: list[int]) -> None:
    rows = [
        {"method": method, "seed": seed}
        | totals([record for key, record in runs.items() if key[1:] == (method, seed)])
        for method in methods
        for seed in seeds
    ]
    print(markdown(rows[0], [row.values() for row in rows]))


def print_calibration(records: list[Record]) -> None:
    measured = [record for record in records if "verdict" in record and "worst_error" in record]
    counts, rows = Counter(record.get("verdict") for record in records), []
    for verdict in ("good", "approximate", "unreliable"):
        errors = [record["worst_error"] for record in measured if record["verdict"] == verdict]
        rows.append(
            [verdict, counts[verdict], len(errors), *np.quantile(errors or [np.nan], [0, 0.5, 1])]
        )
    print(
        markdown(
            ["verdict", "fits", "with a sound reference", "least worst error", "median", "largest"],
            rows,
        )
    )


def main() -> None:
    parser = harness.parser(__doc__)
    problems.add_selection(parser, ["applied"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument(
        "--methods", nargs="+", default=["stanvi", "sample", "adadelta", *PEERS],
        help="the first gets the details; stanvi:OPTION=VALUE,... is a fit with those options",
    )  # fmt: skip
    parser.add_argument(
        "--reference-limit", type=float, default=60, help="seconds, to make a missing one"
    )
    parser.add_argument("--timeout", type=float, default=120, help="seconds, for each of our runs")
    options = parser.parse_args()
    for method in options.methods:
        if method.partition(":")[0] not in ("stanvi", "sample", "adadelta", *PEERS):
            parser.error(f"there is no method {method}")
    harness.import_everything()

    journal, suites = harness.Journal(options.results / "accuracy.jsonl"), {}
    for problem in problems.select(options):
        truth = making.available_or_made(problem, options.results, options.reference_limit)
        for method in options.methods:
            for seed in options.seeds:
                work = partial(measure, problem, truth, method, seed, options.timeout)
                record = journal.get(f"{problem.name} {method} {seed}", work, 5 * options.timeout)
                suites.setdefault(problem.suite, {})[problem.name, method, seed] = record
    for suite, runs in suites.items():
        print(f"\n## {suite}\n")
        print("Over the seeds: the largest errors, and the median of all else.\n")
        print_posteriors(runs, options.methods, options.seeds)
        print()
        print_totals(runs, options.methods, options.seeds)
    print("\n## verdicts\n")
    first = options.methods[0]
    print_calibration([r for runs in suites.values() for key, r in runs.items() if key[1] == first])
    print(f"\n{harness.machine()}")


if __name__ == "__main__":
    main()
