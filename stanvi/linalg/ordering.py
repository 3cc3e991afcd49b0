"""An order of elimination that keeps a Cholesky factor sparse, in few stages."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray
from stanvi.linalg.cholesky import panel_cost

# Costs are counted in the products of two entries, for each matrix.
_STAGE_COST, _ENTRY_COST = 150, 3
_MAX_COST = 400_000, 60  # in all, and more for each coordinate
_CUBIC_SIZE = 150  # from which a dense factorisation's arithmetic outweighs its entries


class Ordering(NamedTuple):
    order: AnyArray
    stage_ends: AnyArray


def find_ordering(pattern: Any, draws: int = 1) -> Ordering | None:
    """By multiple minimum degree, while that beats LAPACK. None if it fills in too much.

    The more `draws` share a factorisation, the more it may cost.
    """
    size = pattern.shape[0]
    graph, left, stages = sparse.csr_array(pattern), np.arange(size), []
    spent, costs = 0.0, [_dense_cost(size)]
    budget = draws * (_MAX_COST[0] + _MAX_COST[1] * size)
    while len(left) > 1 and spent < min(*costs, budget):
        degrees = np.diff(graph.indptr)
        chosen = _independent(graph, degrees)
        products = float(degrees[chosen] @ (degrees[chosen] - 1)) / 2
        spent += _STAGE_COST + _ENTRY_COST * degrees[chosen].sum()
        stages.append(left[chosen])
        rest, left = graph[~chosen], left[~chosen]
        graph = rest[:, ~chosen] + rest[:, chosen] @ rest[:, chosen].T
        as_last = min(products, panel_cost(len(left), len(stages[-1])))
        costs.append(spent + as_last + _dense_cost(len(left)))
        spent += products
    if min(costs) > budget:
        return None
    stages = stages[: int(np.argmin(costs))]
    head = np.concatenate([np.zeros(0, dtype=int), *stages])
    ends = np.cumsum([len(stage) for stage in stages], dtype=int)
    return Ordering(np.append(head, np.setdiff1d(np.arange(size), head)), ends)


def _dense_cost(size: int) -> float:
    return size**2 * (1 + size / _CUBIC_SIZE)


def _independent(graph: Any, degrees: AnyArray) -> AnyArray:
    """Coordinates of low degree, no two of them neighbours."""
    chosen, blocked = np.zeros((2, len(degrees)), dtype=bool)
    order = np.argsort(degrees, kind="stable")
    most = max(2 * degrees.min(), np.median(degrees))
    for node in order[degrees[order] <= most].tolist():
        if not blocked[node]:
            chosen[node] = blocked[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = (
                True
            )
    return chosen
