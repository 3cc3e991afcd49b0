"""Makes the references that are missing or stale, and prints how sound each reference is."""

import argparse
from contextlib import suppress
from functools import partial

from benchmarks import harness, problems
from benchmarks.references import making
from benchmarks.references.reference import KEPT, Reference, StaleReferenceError, stored

_LIMIT = 7200  # seconds for one run of NUTS; the longest known takes a fraction of that
_HEADER = "posterior", "quantities", "sound", "R-hat", "bulk", "tail", "divergent", "made by"


def current(problem: problems.Problem) -> Reference | None:
    """Returns a problem's kept reference, or None if that is missing or stale."""
    with suppress(StaleReferenceError):
        return stored(problem)
    return None


def row_of(problem: problems.Problem, options: argparse.Namespace) -> list[object]:
    """Returns a problem's row of the table, having made its reference if the options ask for it."""
    reference, absence = current(problem), "missing or stale"
    if not options.list and (options.again or not reference):
        print(f"Making {problem.key}", flush=True)
        settings = making.Settings(options.draws, options.warmup, options.adapt_delta)
        record = harness.isolated(partial(making.make, problem, settings, KEPT), _LIMIT)
        reference, absence = (None, record["failure"]) if record else (current(problem), "")
    if not reference:
        return [problem.key, *[None] * (len(_HEADER) - 2), absence]
    found = reference.soundness
    mixing = f"{found.r_hat:.3f}", round(found.bulk_size), round(found.tail_size)
    count = len(reference.margins.labels)
    return [problem.key, count, found.is_sound, *mixing, f"{found.divergent:.2%}", found.method]


def main() -> None:
    parser, usual = harness.parser(__doc__), making.Settings()
    problems.add_selection(parser, problems.WITH_REFERENCES, problems.WITH_REFERENCES)
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--list", action="store_true", help="make nothing")
    task.add_argument("--again", action="store_true", help="replace current references too")
    parser.add_argument("--draws", type=int, default=usual.draws, help="for each of four chains")
    parser.add_argument("--warmup", type=int, default=usual.warmup)
    parser.add_argument("--adapt-delta", type=float, default=usual.adapt_delta)
    options = parser.parse_args()
    rows = [row_of(problem, options) for problem in problems.select(options) if not problem.exact]
    print(harness.markdown(_HEADER, rows))


if __name__ == "__main__":
    main()
