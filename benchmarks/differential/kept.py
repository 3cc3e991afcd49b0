"""Programs with what compiled Stan makes of them, kept so that the tests need no compiler."""

import gzip
import json
from pathlib import Path

from benchmarks.differential import comparison, compiled
from benchmarks.differential.generator import Case

FILE = Path(__file__).parents[2] / "tests" / "files" / "compiled-values.json.gz"
_WRITTEN = Path(__file__).with_name("written.stan")
# These name kept programs, which stay as they are whatever the generator now makes of the numbers.
SEEDS = range(300)
ONCE_WRONG = 1303, 1354, 2985, 3443, 3572, 4396, 100236, 101328, 200161, 200286, 200942, 201085
OF_THE_GRAMMAR = "grammar "  # begins the names of those that between them cover the grammar
_IN_A_BUILD = 100


def read() -> dict[str, dict]:
    return json.loads(gzip.decompress(FILE.read_bytes()))


def written() -> dict[str, Case]:
    parts = (part.split("\n", 1) for part in _WRITTEN.read_text().split("// case: ")[1:])
    return {name: Case(code.strip(), {}) for name, code in parts}


def rewrite(folder: Path, covering: dict[str, dict] | None = None) -> None:
    """The function compiles the written programs that are new or have changed, and keeps them.

    Generated programs stay as they are, unless `covering` replaces those that cover the grammar.
    """
    cases = written()
    records = {
        name: record
        for name, record in read().items()
        if name.isdigit()
        or (name.startswith(OF_THE_GRAMMAR) and not covering)
        or (name in cases and record["code"] == cases[name].code)
    }
    waiting = [(name, case) for name, case in cases.items() if name not in records]
    for first in range(0, len(waiting), _IN_A_BUILD):
        batch = waiting[first : first + _IN_A_BUILD]
        entries = compiled.build([case.code for _, case in batch], folder)
        for (name, case), entry in zip(batch, entries, strict=True):
            if entry:
                truth = comparison.compiled_values(entry, case.data)
                records[name] = {"code": case.code, "data": case.data, "truth": truth}
            else:
                print(f"{name} can't be compiled")
    FILE.write_bytes(gzip.compress(json.dumps(records | (covering or {})).encode(), mtime=0))
