"""Programs with what compiled Stan makes of them, kept so that the tests need no compiler."""

import gzip
import json
from pathlib import Path

from benchmarks.differential import comparison, compiled
from benchmarks.differential.generator import Case, generated

FILE = Path(__file__).parents[2] / "tests" / "files" / "compiled-values.json.gz"
_WRITTEN = Path(__file__).with_name("written.stan")
_SEEDS, _IN_A_BUILD = 300, 100


def read() -> dict[str, dict]:
    return json.loads(gzip.decompress(FILE.read_bytes()))


def written() -> dict[str, Case]:
    parts = (part.split("\n", 1) for part in _WRITTEN.read_text().split("// case: ")[1:])
    return {name: Case(code.strip(), {}) for name, code in parts}


def rewrite(folder: Path) -> None:
    cases = list(({str(seed): generated(seed) for seed in range(_SEEDS)} | written()).items())
    records = {}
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
