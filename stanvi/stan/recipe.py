"""All that is needed to build a model again: in another process, or from a saved fit."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

from stanvi.errors import StanVIError, listing, one_of, whole_number
from stanvi.stan.calls import StanCalls
from stanvi.stan.engines import native
from stanvi.stan.engines.embedded import UnsupportedProgramError, build_embedded, check_syntax
from stanvi.stan.engines.shapes import check_shapes, wrong_shape
from stanvi.stan.inputs.values import Values, missing_variable, to_stan
from stanvi.stan.language.declarations import Declaration
from stanvi.stan.language.program import Program
from stanvi.support.text import PathLike

ENGINES = ("auto", "embedded", "native")
DEFAULT_SEED = 1234
_LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")


@dataclass(frozen=True)
class Recipe:
    source: Program | Path  # a path is a compiled library
    engine: str = "auto"
    seed: int = DEFAULT_SEED
    data: dict[str, Any] = field(default_factory=dict)  # in Stan's JSON form

    def __post_init__(self) -> None:
        one_of("engine", self.engine, ENGINES)
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**32 - 1))

    @property
    def program(self) -> Program | None:
        return self.source if isinstance(self.source, Program) else None

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Program) else self.source.stem

    @property
    def _declared(self) -> dict[str, Declaration] | None:
        declarations = self.program.declarations if self.program else None
        return (
            None
            if declarations is None
            else {n: d for n, d in declarations.items() if d.block == "data"}
        )

    def convert(self, values: Values) -> dict[str, Any]:
        # Stan lets a container be left out if it is empty.
        empty: dict[str, Any] = {n: [] for n, d in (self._declared or {}).items() if d.rank}
        return empty | to_stan(values, self._declared)

    def build(self, values: Values | None = None) -> tuple[Self, StanCalls]:
        """With these data in place of its own. Also returns the recipe as it was carried out."""
        recipe = self if values is None else replace(self, data=self.convert(values))
        try:
            engine, calls = recipe._construct()
            if values and self.program and engine == "embedded":
                check_shapes(self.program, recipe.data, values.source)
        except RuntimeError as error:
            message = self.program.locate(str(error)) if self.program else str(error)
            values = values or Values(self.data, "the data")
            raise _data_error(message, values, list(self._declared or ())) from None
        return replace(recipe, engine=engine), calls

    def _construct(self) -> tuple[str, StanCalls]:
        program, data, seed = self.source, self.data, self.seed
        if isinstance(program, Path):
            return "native", StanCalls(native.load_library(program, data, seed))
        if self.engine != "native":
            try:
                model = build_embedded(program, data, seed)
            except UnsupportedProgramError as reason:
                if self.engine == "embedded" or native.toolchain() is None:
                    raise StanVIError(
                        f"the embedded engine can't run {program.label}: {reason}. "
                        f'The native engine (engine="native") runs all of Stan. {native.SET_UP}'
                    ) from None
            else:
                shorter = program.without_quantities
                return "embedded", StanCalls(
                    model, program, lambda: build_embedded(shorter(), data, seed)
                )
        check_syntax(program)
        library = native.build_library(program)
        return "native", StanCalls(native.load_library(library, data, seed), program)


def read_source(source: Any, include_paths: Sequence[PathLike] = ()) -> Program | Path:
    if not isinstance(source, str | os.PathLike):
        hint = "; for a Python function, use Model.from_function" if callable(source) else ""
        raise StanVIError(f"a model can't be made from {type(source).__name__}{hint}")
    if isinstance(source, str) and re.search(r"(?s)\{.*;.*\}", source):
        raise StanVIError("that is a program and not a file name; pass it as Model(code=...)")
    if Path(source).suffix in _LIBRARY_SUFFIXES:
        return Path(source).expanduser().absolute()
    return Program.from_file(source, include_paths)


def _data_error(message: str, values: Values, declared: list[str]) -> StanVIError:
    """Stan's complaint in plainer words."""
    named = re.search(r"variable name=(\w+)|unknown (?:data )?variable:? (\w+)", message)
    name = named and (named[1] or named[2])
    if name and name not in values.by_name:
        return missing_variable(name, values)
    if shapes := re.search(r"dims declared=\((.*?)\); dims found=\((.*?)\)", message):
        return wrong_shape(values.source, str(name), *shapes.groups())
    for absent in (name for name in declared if name not in values.by_name):
        if re.search(rf"\b{absent}\b", message):
            return missing_variable(absent, values)
    message = re.sub(r"stanli [\w ]+: ", "", message)
    if negative := [n for n, v in values.by_name.items() if n in declared and _is_negative_int(v)]:
        message += f" (negative: {listing(negative)})" if "negative" in message else ""
    return StanVIError(f"{values.source}: {message}")


def _is_negative_int(value: Any) -> bool:
    return isinstance(value, Real) and float(value) < 0 and float(value).is_integer()
