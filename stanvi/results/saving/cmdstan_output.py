"""One of CmdStan's output files: its CSV, and the JSON of its settings that CmdStanPy 2 reads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from stanvi._typing import AnyArray, Array
from stanvi._version import __version__
from stanvi.results.saving.files import replacing

FIRST_WORDS = "# Written by stanvi"
_FORMAT = {"major": "2", "minor": "39", "patch": "0"}  # the CmdStan whose layout this is
_DIGITS, _VALUES_AT_ONCE = 17, 2**18


@dataclass(frozen=True, eq=False, kw_only=True)
class Output:
    model: str
    method: str  # CmdStan's name for it, by which readers know the layout
    settings: Mapping[str, Any]
    notes: Sequence[str]  # what really made the rows
    statistics: Mapping[str, AnyArray]  # the first columns, whose names end in two underscores
    columns: Sequence[str]
    values: Array
    seed: int
    chain: int = 1
    adaptation: Sequence[str] = ()  # comments between the names and the rows
    seconds: float | None = None

    def write(self, path: Path) -> None:
        with replacing(path) as stream:
            stream.write(_comments(self._header()))
            stream.write(f"{','.join([*self.statistics, *self.columns])}\n".encode())
            stream.write(_comments(self.adaptation))
            stream.writelines(as_text([*self.statistics.values(), self.values]))
            stream.write(_comments(self._footer()))
        config = {f"stan_{part}_version": number for part, number in _FORMAT.items()} | {
            "model_name": f"{self.model}_model",
            "method": {"value": self.method, self.method: dict(self.settings)},
            "id": self.chain,
            "random": {"seed": str(self.seed)},
            "output": {"file": path.name, "sig_figs": _DIGITS},
        }
        with replacing(config_of(path)) as stream:
            stream.write(orjson.dumps(config, option=orjson.OPT_INDENT_2))

    def _header(self) -> list[str]:
        # rstan takes the "false" of today's CmdStan for a missing value.
        settings = {k: int(v) if isinstance(v, bool) else v for k, v in self.settings.items()}
        return [
            f"{FIRST_WORDS.removeprefix('# ')} {__version__}, in the layout of CmdStan's files.",
            *self.notes,
            *(f"stan_version_{part} = {number}" for part, number in _FORMAT.items()),
            f"model = {self.model}_model",
            f"method = {self.method}",
            *(f"  {name} = {value}" for name, value in settings.items()),
            f"id = {self.chain}",
            f"seed = {self.seed}",
            f"sig_figs = {_DIGITS}",
        ]

    def _footer(self) -> list[str]:
        if self.seconds is None:
            return []
        times = [f"{' ' * 15}{self.seconds:.3f} seconds ({part})" for part in ("Sampling", "Total")]
        return ["", " Elapsed Time: 0 seconds (Warm-up)", *times, ""]


def config_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}_config.json")


def as_text(columns: Sequence[AnyArray]) -> Iterator[bytes]:
    """A line for each row, with every digit. orjson is ten times as fast as `repr`."""
    step = max(_VALUES_AT_ONCE // max(sum(part[:1].size for part in columns), 1), 1)
    for start in range(0, len(columns[0]), step):
        block = np.column_stack([part[start : start + step] for part in columns])
        for row in np.ascontiguousarray(block, dtype=float):
            text = orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] + b","
            if unusual := [repr(x).encode() for x in row[~np.isfinite(row)].tolist()]:
                text = text.replace(b"null", b"%s") % tuple(unusual)
            yield text.replace(b".0,", b",")[:-1] + b"\n"


def _comments(lines: Sequence[str]) -> bytes:
    return "".join(f"# {line}\n" for line in lines).encode()
