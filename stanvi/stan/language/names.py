"""Stan's flat column names: `theta.1.2` in its files and `theta[1,2]` for people."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from stanvi._typing import AnyArray
from stanvi.stan.language.declarations import Declaration

_INDICES = re.compile(r"(?:\.\d+)+")


def variable_of(column: str) -> str:
    return re.split(r"[.:\[]", column, maxsplit=1)[0]


def bracketed(column: str) -> str:
    return _INDICES.sub(lambda match: f"[{match[0][1:].replace('.', ',')}]", column)


def dotted(name: str) -> str:
    return re.sub(
        r"\[([\d, ]+)\]", lambda match: "." + ".".join(re.findall(r"\d+", match[1])), name
    )


def from_cmdstanpy(name: str) -> str:
    """It writes a tuple's `pair:1` as `pair.1`, and `z.1.real` as `z[1,real]`."""
    return re.sub(r"[\[,]", ".", name.replace(".", ":").replace("]", ""))


def indices_of(column: str) -> tuple[int, ...]:
    return tuple(int(index) for index in re.findall(r"\.(\d+)", column))


def as_declared(coordinates: Sequence[str], columns: Sequence[str]) -> list[str]:
    """For each unconstrained coordinate, a name that a summary has: the element's, or the whole
    variable's where coordinates aren't elements, as for a simplex or a Cholesky factor."""
    whole = set(map(variable_of, set(coordinates).symmetric_difference(columns)))
    return [variable_of(c) if variable_of(c) in whole else bracketed(c) for c in coordinates]


def in_storage_order(columns: Sequence[str], array_ranks: Mapping[str, int]) -> list[str]:
    """Unconstrained names in the order of the unconstrained vector.

    Stan lists them with the first index fastest, but stores an array element by element.
    """
    ordered = []
    for name, group in groupby(columns, variable_of):
        block = list(group)
        if outer := array_ranks.get(name):
            keys = [(index[:outer], index[outer:][::-1]) for index in map(indices_of, block)]
            block = [column for _, column in sorted(zip(keys, block, strict=True))]
        ordered += block
    return ordered


def coordinates_by_variable(coordinates: Sequence[str]) -> list[AnyArray]:
    """Their positions: as a matrix where a variable has two indices, and otherwise in a row."""
    variables = []
    for _, group in groupby(enumerate(coordinates), lambda pair: variable_of(pair[1])):
        positions, names = zip(*group, strict=True)
        places, shape = np.array(positions), indices_of(names[-1])
        if len(shape) == 2 and math.prod(shape) == len(places):
            places = places[sorted(range(len(names)), key=lambda k: indices_of(names[k]))]
            places = places.reshape(shape)
        variables.append(places)
    return variables


def zero_sum_blocks(
    coordinates: Sequence[str], declared: Mapping[str, Declaration]
) -> tuple[tuple[int, int], ...]:
    """The first coordinate of each `sum_to_zero_vector`, and the one after its last."""
    names = {name for name, own in declared.items() if own.type_name == "sum_to_zero_vector"}
    blocks, start = [], 0
    for vector, group in groupby(coordinates if names else (), lambda c: c.rpartition(".")[0]):
        end = start + len(list(group))
        blocks += [(start, end)] if variable_of(vector) in names else []
        start = end
    return tuple(blocks)
