"""Checks the data's shapes. The embedded engine only counts a matrix's values, so it would read
a transposed one without complaint."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi.errors import StanVIError
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.language.declarations import blank_comments
from stanvi.stan.language.program import Program

_AFTER_DATA = r"\b(transformed\s+(data|parameters)|parameters|model|generated\s+quantities)\s*\{"


def check_shapes(program: Program, data: dict[str, Any], source: str) -> None:
    shapes = {name: _shape(value) for name, value in data.items()}
    doubtful = {
        name: program.declarations[name].sizes
        for name, shape in shapes.items()
        if 0 not in shape and max(len(shape), program.declarations[name].rank) > 1
    }
    sizes = iter(_evaluate(program, data, [size for sizes in doubtful.values() for size in sizes]))
    for name, expressions in doubtful.items():
        declared = tuple(next(sizes) for _ in expressions)
        if shapes[name] != declared:
            raise wrong_shape(
                source, name, *(",".join(map(str, s)) for s in (declared, shapes[name]))
            )


def wrong_shape(source: str, name: str, *declared_and_found: str) -> StanVIError:
    wanted, found = (f"shape ({s})" if s else "a single number" for s in declared_and_found)
    return StanVIError(f"{source}: variable {name} should be {wanted}, but is {found}")


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value), *(_shape(value[0]) if value else ())) if isinstance(value, list) else ()


def _evaluate(program: Program, data: dict[str, Any], expressions: list[str]) -> list[int]:
    """Stan itself works out any size that isn't just a number or a name."""
    if all(text.isdecimal() or text in data for text in expressions):
        return [int(data.get(text, text)) for text in expressions]
    rest = re.search(_AFTER_DATA, blank_comments(program.code))
    outputs = f"array[{len(expressions)}] int stanvi_sizes = {{{', '.join(expressions)}}};"
    code = f"{program.code[: rest.start() if rest else None]}\ngenerated quantities {{ {outputs} }}"
    model = build_embedded(replace(program, code=code), data, seed=0)
    values = model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))
    return [int(value) for value in values]
