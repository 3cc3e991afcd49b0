"""The order in which Stan stores coordinates, from their declarations or else by probing."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from stanvi._typing import Array
from stanvi.stan.language import tree as t
from stanvi.stan.language.names import in_storage_order, indices_of, variable_of

_PROBES = 8


def as_stored(names: Sequence[str], tree: t.Tree) -> list[str]:
    """The function returns a program's unconstrained names in the unconstrained vector's order."""
    declared = t.found_in(t.Declare, *tree.block("parameters"))
    types, ordered = {each.name: each.type for each in declared}, list[str]()
    for variable, group in groupby(names, variable_of):
        block, kind = list(group), types.get(variable)
        if kind and (kind.dimensions or kind.members):
            block.sort(key=partial(_place, kind))
        ordered += block
    return ordered


def _place(declared: t.Type, name: str) -> tuple[int, ...]:
    """The function returns a key that sorts an array by element, and a tuple by member. A matrix
    goes by column, and so does an array of tuples. A complex number's parts keep their order."""
    head, _, within = name.partition(":")
    indices, rank = indices_of(head), len(declared.dimensions)
    if not within:
        return *indices[:rank], *indices[rank:][::-1]
    member = int(variable_of(within))
    return *indices[::-1], member, *_place(declared.members[member - 1], within)


def array_ranks(
    names: Sequence[str], columns: Sequence[str], constrain: Callable[[Array], Array]
) -> dict[str, int]:
    """From which `columns` move with a few of the coordinates. `names` are as Stan lists them."""
    ranks, start = {}, 0
    for variable, group in groupby(names, variable_of):
        block = list(group)
        first, start, depth = start, start + len(block), len(indices_of(block[0]))
        if depth < 2 or ":" in block[0] or not block[0][-1].isdecimal():
            continue
        slots = np.unique(np.geomspace(1, len(block), _PROBES).astype(int) % len(block))
        points = np.full((len(slots) + 1, len(names)), 0.1)
        points[np.arange(len(slots)), first + slots] = 0.3
        values = constrain(points)
        own = {c: place for place, c in enumerate(columns) if variable_of(c) == variable}
        moved = [
            [c for c, place in own.items() if row[place] != values[-1, place]] for row in values
        ]
        for rank in range(depth + 1):
            claimed = in_storage_order(block, {variable: rank})
            if all(
                _agrees(claimed[s], rank, m, set(own) == set(block))
                for s, m in zip(slots, moved, strict=False)
            ):
                ranks[variable] = rank
    return ranks


def _agrees(name: str, rank: int, moved: list[str], is_elementwise: bool) -> bool:
    """A coordinate moves only its own element of the array."""
    element = indices_of(name)[:rank]
    inside = all(indices_of(column)[:rank] == element for column in moved)
    return inside and (name in moved or not is_elementwise)
