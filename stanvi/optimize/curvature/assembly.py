"""A `Term` from what was measured, renumbered in the order of elimination."""

import numpy as np
from scipy import sparse

from stanvi._typing import Array
from stanvi.family.curvature.curves import BASIS_SIZE
from stanvi.family.curvature.scales import Scales
from stanvi.family.curvature.term import Term
from stanvi.optimize.curvature.skeleton import Skeleton
from stanvi.optimize.curvature.stretch import Stretch


def assemble(skeleton: Skeleton, stretch: Stretch, values: Array, changes: Array | None) -> Term:
    """`values` and `changes` have the Hessians' entries along their last axis, and then h."""
    hessians, order = skeleton.hessians, skeleton.ordering.order
    count, place = len(hessians.rows), np.argsort(order)
    changers = np.array([] if changes is None else stretch.changers, dtype=int)
    if changes is None:
        changes = np.zeros((0, BASIS_SIZE, len(values)))
    used = (values[:count] != 0) | changes[..., :count].any(axis=(0, 1))
    pattern = stretch.closed(hessians.matrix(used))[order][:, order]
    pattern.eliminate_zeros()
    rows, columns = (
        axis.astype(int) for axis in sparse.csr_array(pattern).sorted_indices().tocoo().coords
    )

    def renumbered(array: Array) -> Array:
        entries = hessians.pick(array, order[rows], order[columns])
        return np.concatenate([entries, array[..., count + order]], axis=-1)

    tables = np.ascontiguousarray(stretch.scales.tables[..., np.append(order, len(order))])
    budgets = tuple(each._replace(members=place[each.members]) for each in stretch.scales.budgets)
    blocks = tuple(kind._replace(members=place[kind.members]) for kind in stretch.blocks)
    return Term(
        rows,
        columns,
        renumbered(values),
        Scales(tables, budgets),
        blocks,
        changers,
        renumbered(changes),
    )
