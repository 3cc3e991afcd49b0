"""The default engine: stanli, which interprets Stan with no compiler."""

import json
import re
import sys
from functools import cache
from typing import Any

import bridgestan
import stanli

from stanvi.errors import StanVIError
from stanvi.stan.engines.printing import captured_prints, route_prints
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.program import Program


class UnsupportedProgramError(StanVIError):
    """The program is valid Stan, but beyond the embedded engine."""


def check_syntax(program: Program) -> str:
    """The program's compiled form."""
    try:
        return str(stanli.stan_to_mir(program.code))
    except RuntimeError as error:
        raise StanVIError(program.locate(str(error))) from None


def build_embedded(program: Program, data: dict[str, Any], seed: int) -> bridgestan.StanModel:
    """A RuntimeError is Stan's complaint about the data."""
    compiled = check_syntax(program)
    for name, declaration in program.declarations.items():
        if declaration.kind in ("tuple", "complex") and declaration.block in OUTPUT_BLOCKS:
            raise UnsupportedProgramError(f"it has a {declaration.kind} variable, {name}")
    route_prints(_runtime())
    with captured_prints() as printed:
        try:
            model = stanli.bridgestan_model(
                mir=compiled, data=json.dumps(data), name=program.name, seed=seed,
                capture_stan_prints=False,
            )  # fmt: skip
        except RuntimeError as error:
            if re.match(r"stanli.*(unsupported|not supported)", str(error)):
                raise UnsupportedProgramError(str(error)[:300]) from None
            raise
    # When stanli can't run some of the outputs, it says so and then leaves them all out.
    outputs = {
        name.partition(".")[0] for name in model.param_names(include_tp=True, include_gq=True)
    }
    derived = [name for name, d in program.declarations.items() if d.block in OUTPUT_BLOCKS[1:]]
    lines = "".join(printed).splitlines(keepends=True)
    notice = next((line for line in lines if "are unavailable" in line), None)
    if notice and derived and outputs.isdisjoint(derived):
        cause = re.search(r"every probe point \((.*)\), so", notice)
        raise UnsupportedProgramError(
            f"it could not compute the outputs: {cause[1] if cause else notice}"
        )
    sys.stdout.writelines([line for line in lines if not line.startswith("stanli:")][:20])
    return model


@cache
def _runtime() -> Any:
    return stanli.bridgestan_model(stan_code="model {}", capture_stan_prints=False).stanlib
