"""The peak of the drivers' marginal density, found from the nodes' ELBOs."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.optimize.interpolation.nodes import Node, Nodes

WIDEST = 0.7  # of a driver's standard deviation: a plateau has no curvature to go by
_ITERATIONS = 12
_LONGEST_STEP, _STRIDE = 1.5, 2.0  # on the log scale
_ARRIVED = 2.0  # standard deviations, within which one more Newton step is good enough
_LENGTHS = 1, 0.4, 0.1
_FLATTEST, _MEASURED = 0.02, 0.1  # curvatures: the least believed, and the least that is resolved


class Peak(NamedTuple):
    node: Node
    root: Array  # a root of the drivers' covariance


def moved(nodes: Nodes, node: Node, drivers: AnyArray, change: Array) -> Node | None:
    point = node.point.copy()
    point[drivers] += change
    return nodes.near(node, point)


def reopened(nodes: Nodes, node: Node, drivers: AnyArray, collapsed: AnyArray) -> Node:
    """A scale near zero has a plateau, from which only long steps show what the data want."""
    for place in np.flatnonzero(collapsed):
        axis, value = np.eye(len(drivers))[place], node.point[drivers[place]]
        for change in (-value, -np.sign(value) * _STRIDE):
            while (trial := moved(nodes, node, drivers, change * axis)) and trial.elbo > node.elbo:
                node = trial
                if change == -value:
                    break
    return node


def find_peak(nodes: Nodes, guess: Peak, drivers: AnyArray) -> Peak | None:
    """By Newton's method, with differences of about a standard deviation."""
    node, root = guess
    for _ in range(_ITERATIONS):
        if (found := _expansion(nodes, node, drivers, root)) is None:
            root = root / 3
            continue
        slopes, hessian, tangents = found
        curvatures, axes = np.linalg.eigh(-hessian)
        whitening = axes / np.sqrt(np.abs(curvatures).clip(_FLATTEST))
        directions, widths, _ = np.linalg.svd(root @ whitening)
        step = whitening @ (slopes @ whitening)
        step /= max(1, np.abs(root @ step).max(initial=0) / _LONGEST_STEP)
        root = directions * np.minimum(widths, WIDEST)
        for length in _LENGTHS:
            trial = nodes.near(node, node.point + length * step @ tangents)
            if trial and trial.elbo > node.elbo:
                node = trial
                break
        else:
            return Peak(node, root)
        is_calibrated = curvatures.min(initial=1) > _MEASURED or widths.max() > WIDEST
        if slopes @ step < _ARRIVED**2 and is_calibrated and length == 1:
            return Peak(node, root)
    return None


def _expansion(
    nodes: Nodes, node: Node, drivers: AnyArray, root: Array
) -> tuple[Array, Array, Array] | None:
    """The ELBO's gradient and Hessian along the root's columns, and how the means move."""
    ups, downs = [], []
    for axis in root.T:
        up = moved(nodes, node, drivers, axis)
        down = up and nodes.near(node, 2 * node.point - up.point)
        if not (up and down):
            return None
        ups.append(up)
        downs.append(down)
    rises, falls = (np.array([n.elbo - node.elbo for n in side]) for side in (ups, downs))
    hessian = np.diag(rises + falls)
    for i, j in combinations(range(len(root)), 2):
        if (both := nodes.near(node, ups[i].point + ups[j].point - node.point)) is None:
            return None
        hessian[i, j] = hessian[j, i] = both.elbo - node.elbo - rises[i] - rises[j]
    tangents = [(up.point - down.point) / 2 for up, down in zip(ups, downs, strict=True)]
    return (rises - falls) / 2, hessian, np.reshape(tangents, (len(root), len(node.point)))
