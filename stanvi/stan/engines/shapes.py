"""Checks the data's shapes. The embedded engine only counts a matrix's values, so it would read
a transposed one without complaint."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stanvi.stan.engines.complaints import wrong_shape
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.language.program import Program


def check_shapes(program: Program, data: Mapping[str, Any], source: str) -> None:
    doubtful = {
        name: program.declarations[name].sizes
        for name, value in data.items()
        if value.size and (value.ndim > 1 or program.declarations[name].rank != 1)
    }
    sizes = iter(_evaluate(program, data, [size for sizes in doubtful.values() for size in sizes]))
    for name, expressions in doubtful.items():
        declared = tuple(next(sizes) for _ in expressions)
        found = data[name].shape[: -1 if program.declarations[name].kind == "complex" else None]
        if found != declared:
            raise wrong_shape(source, name, *(",".join(map(str, s)) for s in (declared, found)))


def _evaluate(program: Program, data: Mapping[str, Any], expressions: list[str]) -> list[int]:
    """Stan itself works out any size that isn't just a number or a name."""
    if all(text.isdecimal() or text in data for text in expressions):
        return [int(data.get(text, text)) for text in expressions]
    outputs = f"array[{len(expressions)}] int stanvi_sizes = {{{', '.join(expressions)}}};"
    code = f"{program.code[: program.blocks['data'].stop]}}} generated quantities {{ {outputs} }}"
    model = build_embedded(replace(program, code=code), data, seed=0)[0]
    values = model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))
    return [int(value) for value in values]
