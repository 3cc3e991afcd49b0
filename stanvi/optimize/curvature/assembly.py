"""The layer from what was measured, renumbered in the order of elimination."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.curvature.curves import BASIS_SIZE, Curves
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.curvature.scales import Scales
from stanvi.family.curvature.term import Term
from stanvi.family.curvature.warp import Warp
from stanvi.optimize.curvature.reading.stretch import Stretch
from stanvi.optimize.curvature.skeleton import Skeleton


def assemble(
    skeleton: Skeleton, curves: Curves, values: Array, changes: list[Array] | None
) -> CurvatureLayer:
    """`values` and `changes` are the prior's and the data's, with H's entries and then h."""
    changes = changes or [np.zeros((0, BASIS_SIZE, values.shape[1]))] * 2
    terms = (
        _term(skeleton, *part) for part in zip(skeleton.stretches, values, changes, strict=True)
    )
    (order, ends), warp = skeleton.ordering, Warp.identity(len(skeleton.drivers))
    others = skeleton.hessians.others[order]
    return CurvatureLayer(skeleton.drivers, others, ends, curves, tuple(terms), warp)


def _term(skeleton: Skeleton, stretch: Stretch, values: Array, changes: Array) -> Term:
    hessians, order = skeleton.hessians, skeleton.ordering.order
    count, place = len(hessians.rows), np.argsort(order)
    used = (values[:count] != 0) | changes[..., :count].any(axis=(0, 1))
    rows, columns = stretch.closed(hessians.matrix(used)).nonzero()
    rows, columns = np.divmod(np.sort(place[rows] * len(order) + place[columns]), len(order))

    def renumbered(array: Array) -> Array:
        entries = hessians.pick(array, order[rows], order[columns])
        return np.concatenate([entries, array.take(count + order, axis=-1)], axis=-1)

    tables = stretch.scales.tables.take(np.append(order, len(order)), axis=-1)
    budgets = tuple(each._replace(members=place[each.members]) for each in stretch.scales.budgets)
    blocks = tuple(kind._replace(members=place[kind.members]) for kind in stretch.blocks)
    changers = np.array(stretch.changers[: len(changes)], dtype=int)
    scales = Scales(tables, budgets)
    return Term(rows, columns, renumbered(values), scales, blocks, changers, renumbered(changes))
