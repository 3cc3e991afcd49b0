"""Reproduces the paper. Prints its tables, and writes its figures under the results folder."""

from pathlib import Path

import matplotlib

from benchmarks import harness
from benchmarks.paper import inequality, mixed_logistic, skew_normal

PARTS = {
    "invariance": skew_normal.run,
    "example_1": mixed_logistic.run,
    "two_states": inequality.two_states,
    "exact": inequality.against_exact,
    "table_2": inequality.all_states,
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="the folder with the paper's data")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    matplotlib.use("Agg")
    folder = options.results / "paper"
    journal = harness.Journal(folder / "paper.jsonl")
    for part in options.parts:
        print(f"\n## {part}\n\n{PARTS[part](options.data, folder, journal)}")
    print(f"\nFigures are in {folder}. {harness.machine()}")


if __name__ == "__main__":
    main()
