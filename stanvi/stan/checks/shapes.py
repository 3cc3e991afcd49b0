"""Checks the data's shapes. The embedded engine only counts a matrix's values, so it would read
a transposed one without complaint."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stanvi.stan.checks.joining import cross_checked
from stanvi.stan.engines.messages import wrong_shape
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.program import Program
from stanvi.stan.passes.flags.facts import Evaluator


def check_shapes(program: Program, data: Mapping[str, Any], source: str) -> None:
    doubtful = {
        own.name: sizes_of(own.type)
        for own in program.tree.block("data")
        if isinstance(own, t.Declare) and (value := data.get(own.name)) is not None
        if value.size and (value.ndim > 1 or program.declarations[own.name].rank != 1)
    }
    known = Evaluator(program.tree.functions).of_data(program.tree, data)
    unknown = [size for name, sizes in doubtful.items() if name not in known for size in sizes]
    sizes = iter(_evaluate(program, data, unknown) if unknown else ())
    for name, expressions in doubtful.items():
        declared = known[name].shape if name in known else tuple(next(sizes) for _ in expressions)
        found = data[name].shape[: -1 if program.declarations[name].kind == "complex" else None]
        if found != declared:
            raise wrong_shape(source, name, *(",".join(map(str, s)) for s in (declared, found)))


def _evaluate(program: Program, data: Mapping[str, Any], sizes: list[t.Expression]) -> list[int]:
    """The function returns the sizes as Stan itself works them out."""
    outputs = tuple(
        t.Declare(t.Type("int"), f"stanvi_size{k}", size) for k, size in enumerate(sizes)
    )
    blocks = dict.fromkeys(t.TITLES[2:], ()) | {"generated quantities": outputs}
    model = cross_checked(program.with_tree(program.tree.with_blocks(blocks)), data, seed=0)[0]
    values = model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))
    return [int(value) for value in values]
