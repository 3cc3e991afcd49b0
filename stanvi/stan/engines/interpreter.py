"""stanli, which interprets Stan with no compiler, exactly as it comes."""

import ctypes
import re
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import bridgestan
import stanli

from stanvi.stan.engines.constructing import open_model
from stanvi.stan.engines.printing import captured_prints, route_prints
from stanvi.stan.language.program import Program
from stanvi.stan.language.stanc import intermediate

_MOST_LINES = 20


class OutputsError(RuntimeError):
    """The density loaded, but not the transformed parameters and generated quantities."""


def interpreted(
    program: Program, data: Mapping[str, Any], seed: int = 0, quiet: bool = True
) -> bridgestan.StanModel:
    """A RuntimeError is the engine's complaint, be it about the data or about the program."""
    route_prints(ctypes.CDLL(str(library())))
    with captured_prints() as printed:
        model = open_model(library(), with_manifest(program, data), seed)
    # When stanli can't run some of the outputs, it says so and then leaves them all out.
    lines = "".join(printed).splitlines(keepends=True)
    notice = next((line for line in lines if "are unavailable" in line), None)
    derived = program.declared_in("transformed parameters", "generated quantities")
    if (
        notice
        and derived
        and model.param_num(include_tp=True, include_gq=True) == model.param_num()
    ):
        cause = re.search(r"every probe point \((.*)\), so", notice)
        raise OutputsError(cause[1] if cause else notice)
    if not quiet:
        own = [line for line in lines if not line.startswith("stanli:")]
        print("".join(own[:_MOST_LINES]), end="")
    return model


def with_manifest(program: Program, data: Mapping[str, Any]) -> dict[str, Any]:
    """As `stanli.bridgestan_model` has it, which itself would parse and write the data again."""
    manifest = {
        "build_id": stanli.build_id(),
        "mir": intermediate(program.code),
        "name": program.name,
    }
    return {**data, "__stanli": manifest}


@cache
def library() -> Path:
    return next(Path(str(files("stanli") / "_bin")).glob("*stanli.*"))
