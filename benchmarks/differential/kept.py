"""Programs with what compiled Stan makes of them, kept so that the tests need no compiler."""

import gzip
import json
from pathlib import Path

from benchmarks.differential import comparison, compiled
from benchmarks.differential.generator import Case, generated

FILE = Path(__file__).parents[2] / "tests" / "files" / "compiled-values.json.gz"
WRITTEN = FILE.with_name("programs")  # each has its data, if any, in a JSON file beside it
_SEEDS, _IN_A_BUILD = 300, 100


def read() -> dict[str, dict]:
    return json.loads(gzip.decompress(FILE.read_bytes()))


def written() -> dict[str, Case]:
    found = {}
    for file in sorted(WRITTEN.glob("*.stan")):
        data = file.with_suffix(".json")
        found[file.stem] = Case(
            file.read_text(), json.loads(data.read_text()) if data.exists() else {}
        )
    return found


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
