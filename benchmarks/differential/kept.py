"""Programs with what compiled Stan makes of them, kept so that the tests need no compiler."""

import gzip
import json
from pathlib import Path

from benchmarks.differential import comparison, compiled
from benchmarks.differential.generator import Case, generated

FILE = Path(__file__).parents[2] / "tests" / "files" / "compiled-values.json.gz"
_WRITTEN = Path(__file__).with_name("written.stan")
SEEDS = range(300)
ONCE_WRONG = 1303, 1354, 2985, 3443, 3572, 4396, 100236, 101328, 200161, 200286, 200942, 201085
_IN_A_BUILD = 100


def read() -> dict[str, dict]:
    return json.loads(gzip.decompress(FILE.read_bytes()))


def written() -> dict[str, Case]:
    parts = (part.split("\n", 1) for part in _WRITTEN.read_text().split("// case: ")[1:])
    return {name: Case(code.strip(), {}) for name, code in parts}


def rewrite(folder: Path) -> None:
    """Only those programs are compiled that are new or have changed."""
    every = {str(seed): generated(seed) for seed in (*SEEDS, *ONCE_WRONG)} | written()
    records = {
        name: own
        for name, own in (read() if FILE.exists() else {}).items()
        if (own["code"], own["data"]) == every.get(name)
    }
    cases = [(name, case) for name, case in every.items() if name not in records]
    for first in range(0, len(cases), _IN_A_BUILD):
        batch = cases[first : first + _IN_A_BUILD]
        entries = compiled.build([case.code for _, case in batch], folder)
        for (name, case), entry in zip(batch, entries, strict=True):
            if entry:
                records[name] = case._asdict() | {
                    "truth": comparison.compiled_values(entry, case.data)
                }
            else:
                print(f"{name} can't be compiled")
    FILE.write_bytes(gzip.compress(json.dumps(records).encode(), mtime=0))
