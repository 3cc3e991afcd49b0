"""The peak of the drivers' marginal density, found from the nodes' ELBOs."""

from functools import partial
from itertools import combinations

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.linalg.newton import Peak, Quadratic, newton
from stanvi.optimize.interpolation.nodes import Node, Nodes

WIDEST = 0.7  # of a driver's sd, on the log scale
_STRIDE = 2.0
_ARRIVED = 2.0  # standard deviations, within which one more Newton step is good enough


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


def find_peak(nodes: Nodes, guess: Peak[Node], drivers: AnyArray) -> Peak[Node]:
    return newton(partial(_expansion, nodes, drivers), guess, _ARRIVED**2, WIDEST)


def _expansion(nodes: Nodes, drivers: AnyArray, node: Node, root: Array) -> Quadratic[Node] | None:
    """Of the ELBO, from nodes a standard deviation away. A step takes the means along."""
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

    def if_higher(step: Array) -> Node | None:
        trial = nodes.near(node, node.point + step @ np.reshape(tangents, (-1, len(node.point))))
        return trial if trial and trial.elbo > node.elbo else None

    return Quadratic((rises - falls) / 2, -hessian, if_higher)
