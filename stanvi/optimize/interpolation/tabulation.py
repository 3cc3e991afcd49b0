"""The interpolated layer, from nodes around the peak."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.interpolation.basis import Basis
from stanvi.family.maps.interpolation.layer import InterpolatedLayer
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.linalg.newton import Peak
from stanvi.linalg.triangle import Triangle
from stanvi.optimize.interpolation.form import Form
from stanvi.optimize.interpolation.nodes import Node, Nodes
from stanvi.optimize.interpolation.search import moved

_PARABOLA = 0.3  # on the log scale: within this reach, one knot on each side will do
_REACH, _CORNER = 2.5, 1.5  # in standard deviations
_SPACING, _GROWTH, _MOST_KNOTS = 0.5, 1.25, 6  # of a wider driver's knots on each side
_FALL = 5.0  # of the log density, beyond which they stop


def tabulated(nodes: Nodes, peak: Peak[Node], drivers: AnyArray) -> InterpolatedLayer | None:
    """None if a node fails. The widest driver comes last, so that its axis moves no other."""
    center, order = peak.place, np.argsort(np.linalg.norm(peak.root, axis=1))
    root = np.empty_like(peak.root)
    root[order] = np.linalg.cholesky((peak.root @ peak.root.T)[np.ix_(order, order)])
    found, knots, corners = [center], np.full((len(drivers), 2 * _MOST_KNOTS + 1), np.nan), []
    for place, axis in enumerate(root.T):
        sides = [_along(nodes, center, drivers, sign * axis) for sign in (-1, 1)]
        if not all(sides):
            return None
        own = [*(-z for z in reversed(sides[0])), 0, *sides[1]]
        knots[place, : len(own)] = own
        found += [*sides[0].values(), *sides[1].values()]
        z, first = next(iter(sides[1].items()))
        corners.append((first.point - center.point) * min(1, _CORNER / z))
    for one, other in combinations(corners, 2):
        if (corner := nodes.near(center, center.point + one + other)) is None:
            return None
        found.append(corner)
    return _through(
        nodes.form,
        Basis(center.point[drivers], root, knots),
        found,
        drivers,
        nodes.target.zero_sums,
    )


def _along(nodes: Nodes, center: Node, drivers: AnyArray, axis: Array) -> dict[float, Node]:
    """The nodes on one side, by their distance in standard deviations."""
    width, found, last, z = np.abs(axis).max(), dict[float, Node](), center, 0.0
    is_narrow = width * _REACH < _PARABOLA
    gap = _REACH if is_narrow else min(_CORNER, _SPACING / width)
    while len(found) < _MOST_KNOTS and (node := moved(nodes, last, drivers, gap * axis)):
        z += gap
        found[z], last, gap = node, node, gap * (1 if is_narrow else _GROWTH)
        if center.elbo - node.elbo > (_FALL / 4 if is_narrow else _FALL):
            break
    return found


def _through(
    form: Form, basis: Basis, nodes: list[Node], drivers: AnyArray, zero_sums: ZeroSums
) -> InterpolatedLayer:
    """The layer that has each node's Gaussian at its drivers. The first node is the centre."""
    size, head = len(form.others), int(form.stage_ends[-1]) if len(form.stage_ends) else 0
    local, center = nodes[0].precision.local, nodes[0].point[form.others]
    narrowed, constraints = (
        np.pad(rows.T, [(0, size - form.local), (0, 0)])
        for rows in (local.narrowed, local.constraints)
    )
    widening = narrowed @ np.linalg.inv(np.eye(narrowed.shape[1]) - constraints.T @ narrowed)
    filled: Any = sum(abs(node.precision.local.lower) for node in nodes)
    pattern = sparse.triu(filled.T, 1, "csr")
    rows, columns = (axis.astype(int) for axis in pattern[:head].sorted_indices().tocoo().coords)

    def parts(node: Node) -> list[Array]:
        precision, upper = node.precision, sparse.csr_array(node.precision.local.lower.T)
        moves = np.column_stack([node.point[form.others] - center, precision.directions.T])
        moves += widening @ (constraints.T @ moves)
        offset, scales = moves[:, 0], precision.hub_root.diagonal()
        border = np.vstack([-(upper @ moves[: form.local, 1:]), (precision.hub_root / scales).T])
        shift = border @ offset[form.local :]
        shift[: form.local] += upper @ offset[: form.local]
        tail = np.zeros((size - head, size - head))
        tail[: form.local - head, : form.local - head] = upper[head:, head:].toarray()
        tail[:, form.local - head :] = border[head:]
        log_scale = -np.log(np.append(np.sqrt(precision.local.pivots), scales))
        entries = upper[rows, columns] if len(rows) else np.zeros(0)
        return [entries, border[:head], np.triu(tail, 1), shift, log_scale]

    cardinal = np.linalg.inv(basis.at(np.array([node.point[drivers] for node in nodes]))[0])
    tables = [np.stack(part, axis=-1) @ cardinal for part in zip(*map(parts, nodes), strict=True)]
    triangle = Triangle(form.stage_ends, rows, columns, *tables[:3])
    return InterpolatedLayer(
        drivers, form.others, basis, triangle, center, tables[3], tables[4], narrowed, constraints,
        zero_sums,
    )  # fmt: skip
