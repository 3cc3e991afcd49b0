"""From pairs of neighbours to a `Network` that is shallow, and has few parents to a coordinate.

Coordinates are eliminated in rounds, as in a sparse Cholesky factorisation. Each takes its
remaining neighbours as its parents, which then become neighbours of each other. A round takes many
coordinates that aren't neighbours, so a chain of m has a depth near log₂ m.
"""

import numpy as np

from stanvi._typing import AnyArray
from stanvi.family.correlations.network import Network
from stanvi.optimize.structure.neighbours import Neighbours

_MAX_PARENTS, _MAX_ROUNDS = 16, 80


def build_network(size: int, neighbours: Neighbours) -> tuple[Network, Neighbours]:
    """With the pairs that it holds. Where all would fill it in too much, as on a lattice, it
    holds the strongest forest and as many of the other pairs as will fit."""
    order = np.argsort(-neighbours.strength, kind="stable")
    pairs = np.column_stack([neighbours.first, neighbours.second])[order]
    in_forest = _spanning_forest(size, pairs)
    spare = np.flatnonzero(~in_forest)
    while True:
        held = np.append(np.flatnonzero(in_forest), spare)
        links = _eliminate(size, pairs[held], bounded=len(spare) > 0)
        if links is not None:
            chosen = Neighbours(*(column[order[held]] for column in neighbours))
            return Network(size, links[:, 0], links[:, 1]), chosen
        spare = spare[: len(spare) // 2]


def _spanning_forest(size: int, pairs: AnyArray) -> AnyArray:
    """Kruskal's: which pairs join two trees, when taken in order."""
    leader, joins = list(range(size)), np.zeros(len(pairs), dtype=bool)

    def find(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for place, (one, other) in enumerate(pairs.tolist()):
        one, other = find(one), find(other)
        joins[place], leader[one] = one != other, other
    return joins


def _eliminate(size: int, pairs: AnyArray, bounded: bool) -> AnyArray | None:
    """Rows of a child and its parent; or None if there would be too many parents or rounds."""
    adjacent: list[set[int]] = [set() for _ in range(size)]
    for one, other in pairs.tolist():
        adjacent[one].add(other)
        adjacent[other].add(one)
    links, remaining, rounds = list[tuple[int, int]](), list(range(size)), 0
    while remaining := [node for node in remaining if adjacent[node]]:
        remaining.sort(key=lambda node: len(adjacent[node]))
        fewest, rounds = len(adjacent[remaining[0]]), rounds + 1
        if bounded and (fewest > _MAX_PARENTS or rounds > _MAX_ROUNDS):
            return None
        most, touched = min(2 * fewest, max(fewest, _MAX_PARENTS)), set[int]()
        for node in remaining:
            if node not in touched and len(adjacent[node]) <= most:
                parents, adjacent[node] = adjacent[node], set()
                touched |= parents
                for parent in sorted(parents):
                    adjacent[parent] |= parents - {parent}
                    adjacent[parent].remove(node)
                    links.append((node, parent))
    return np.array(links)
