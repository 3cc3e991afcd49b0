"""All that is needed to build a model again: in another process, or from a saved fit."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from stanvi.errors import StanVIError, one_of, whole_number
from stanvi.stan.inputs.values import Values, to_stan
from stanvi.stan.language.program import Program
from stanvi.support.text import PathLike

ENGINES = ("auto", "embedded", "native")
DEFAULT_SEED = 1234
_LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")


@dataclass(frozen=True, eq=False)
class Recipe:
    source: Program | Path  # a path is a compiled library
    engine: str = "auto"
    seed: int = DEFAULT_SEED
    data: dict[str, Any] = field(default_factory=dict)  # as `to_stan` leaves them

    def __post_init__(self) -> None:
        one_of("engine", self.engine, ENGINES)
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**32 - 1))

    @property
    def program(self) -> Program | None:
        return self.source if isinstance(self.source, Program) else None

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Program) else self.source.stem

    def with_data(self, values: Values) -> Self:
        declared = self.program.declared_in("data") if self.program else None
        # Stan lets a container be left out if it is empty.
        empty = {name: np.zeros(0) for name, own in (declared or {}).items() if own.rank}
        return replace(self, data=empty | to_stan(values, declared))


def read_source(source: Any, include_paths: Sequence[PathLike] = ()) -> Program | Path:
    if not isinstance(source, str | os.PathLike):
        hint = "; for a Python function, use Model.from_function" if callable(source) else ""
        raise StanVIError(f"a model can't be made from {type(source).__name__}{hint}")
    if isinstance(source, str) and re.search(r"(?s)\{.*;.*\}", source):
        raise StanVIError("that is a program and not a file name; pass it as Model(code=...)")
    if Path(source).suffix in _LIBRARY_SUFFIXES:
        return Path(source).expanduser().absolute()
    return Program.from_file(source, include_paths)
