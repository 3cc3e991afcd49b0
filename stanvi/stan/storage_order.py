"""How many of a variable's indices are an array's, where there is no program to say so."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from stanvi._typing import Array
from stanvi.stan.language.names import in_storage_order, indices_of, variable_of

_PROBES = 8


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
