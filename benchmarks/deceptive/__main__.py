"""How often a verdict is fooled by a long tail, a jump or another mode."""

from functools import partial

import numpy as np

import stanvi
from benchmarks import harness
from benchmarks.deceptive import held_out, tuned
from benchmarks.deceptive.cases import Case, Exact
from benchmarks.harness import VERDICT_BOUNDS, Record, markdown
from stanvi.results.measures import worst_error

SETS = {"tuned": tuned.cases, "held_out": held_out.cases}


def measure(case: Case, exact: Exact, method: str, seed: int) -> Record:
    run = partial(getattr(stanvi, method), case.model(), seed=seed, threads=1, timeout=60)
    result, seconds = harness.timed(run)
    table, found = result._record.table, result.diagnostics
    draws = {label: table.values[:, table.labels.index(label)] for label in exact}
    record = {
        "verdict": found.verdict,
        "error": worst_error(*(np.column_stack(list(own.values())) for own in (draws, exact))),
        "modes": getattr(result, "fit", result).diagnostics.modes,
        "evaluations": found.gradient_evaluations + found.density_evaluations,
        "seconds": seconds,
        "message": found.message,
    }
    if case.valleys and record["modes"] > 1:
        label, valleys = case.valleys
        counts = (
            np.histogram(own[label], [-np.inf, *valleys, np.inf])[0] for own in (draws, exact)
        )
        record["mass_error"] = np.abs(np.subtract(*(own / own.sum() for own in counts))).max()
    return record


def print_cases(runs: dict[str, list[Record]]) -> None:
    rows = []
    for name, records in runs.items():
        cells = (f"{r.get('verdict', 'failed')[:4]} {r.get('error', np.nan):.2f}" for r in records)
        masses = [r["mass_error"] for r in records if "mass_error" in r]
        costs = (
            np.median([r.get(key, np.nan) for r in records]) for key in ("evaluations", "seconds")
        )
        rows.append([name, ", ".join(cells), max(masses, default=None), *costs])
    print(markdown(["posterior", "verdict and error", "mass error", "evaluations", "CPU s"], rows))


def totals(records: list[Record]) -> Record:
    row: Record = {"runs": len(records)}
    for verdict, bound in VERDICT_BOUNDS.items():
        errors = np.array([r["error"] for r in records if r.get("verdict") == verdict])
        row |= {verdict: len(errors), f"of those, over {bound}": int((errors > bound).sum())}
    masses = np.array([r["mass_error"] for r in records if "mass_error" in r])
    return row | {
        "unreliable": sum(r.get("verdict") == "unreliable" for r in records),
        "failed": sum("failure" in r for r in records),
        "with masses": len(masses),
        "of those, over 0.03": int((masses > 0.03).sum()),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument(
        "--methods", nargs="+", choices=["fit", "sample"], default=["fit", "sample"]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--only", nargs="+", help="names or kinds of posteriors")
    options = parser.parse_args()
    harness.import_everything()
    journal = harness.Journal(options.results / "deceptive.jsonl")
    runs: dict[tuple[str, str], dict[str, list[Record]]] = {}
    for name in options.sets:
        for case in SETS[name]():
            if options.only and not {case.name, case.kind} & set(options.only):
                continue
            exact = case.exact()
            for method in options.methods:
                runs.setdefault((name, method), {})[case.name] = [
                    journal.get(
                        f"{case.name} {method} {s}", partial(measure, case, exact, method, s)
                    )
                    for s in options.seeds
                ]
    rows = []
    for (name, method), own in runs.items():
        print(f"\n## {name}, {method}\n")
        print_cases(own)
        rows.append({"set": name, "method": method} | totals([r for v in own.values() for r in v]))
    print(f"\n{markdown(rows[0], [row.values() for row in rows])}\n\n{harness.machine()}")


if __name__ == "__main__":
    main()
