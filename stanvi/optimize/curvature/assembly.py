"""The layer from what was measured, renumbered in the order of elimination."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import BASIS_SIZE, Curves
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.maps.curvature.scales import Scales
from stanvi.family.maps.curvature.term import Term
from stanvi.optimize.curvature.form import Form
from stanvi.optimize.curvature.reading.scaling import Scaling


def assemble(
    form: Form, curves: Curves, values: Array, changes: list[Array] | None
) -> CurvatureLayer:
    """`values` and `changes` are the prior's and the data's, with H's entries and then h."""
    changes = changes or [np.zeros((0, BASIS_SIZE, values.shape[1]))] * 2
    terms = (_term(form, *part) for part in zip(form.scalings, values, changes, strict=True))
    order, ends = form.ordering
    others = form.hessians.others[order]
    return CurvatureLayer(form.drivers, others, ends, curves, tuple(terms))


def _term(form: Form, scaling: Scaling, values: Array, changes: Array) -> Term:
    hessians, order = form.hessians, form.ordering.order
    count, place = len(hessians.rows), np.argsort(order)
    used = (values[:count] != 0) | changes[..., :count].any(axis=(0, 1))
    rows, columns = scaling.closed(hessians.matrix(used)).nonzero()
    rows, columns = np.divmod(np.sort(place[rows] * len(order) + place[columns]), len(order))

    def renumbered(array: Array) -> Array:
        entries = hessians.pick(array, order[rows], order[columns])
        return np.concatenate([entries, array.take(count + order, axis=-1)], axis=-1)

    tables = scaling.scales.tables.take(np.append(order, len(order)), axis=-1)
    budgets = tuple(each._replace(members=place[each.members]) for each in scaling.scales.budgets)
    blocks = tuple(kind._replace(members=place[kind.members]) for kind in scaling.blocks)
    tabulated = np.array(scaling.tabulated[: len(changes)], dtype=int)
    scales = Scales(tables, budgets)
    return Term(rows, columns, renumbered(values), scales, blocks, tabulated, renumbered(changes))
