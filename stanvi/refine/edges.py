"""Whether the paths that fail gather at one edge of the draws, where a tail may then be cut off.

A few failures are the price of long steps, and exact chains lose nothing by them. But if most come
where one coordinate's draws end, that end is a wall of the map's making, and no length of run shows
how much mass lies behind it.
"""

import math
from collections import deque

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.refine.hamiltonian import Trajectory
from stanvi.support.arrays import evenly

_MOST_PATHS = 200  # that are remembered, which is enough to see where they gather
_DRAWS = 400  # from which the edges are found
_EDGE = 0.025  # the share of the draws that lie beyond an edge


class Failures:
    """The paths that failed, each with the least and the greatest value of every coordinate."""

    def __init__(self) -> None:
        self.count = 0
        self._reaches = deque[Array](maxlen=_MOST_PATHS)

    def add(self, moved: Trajectory, has_failed: AnyArray) -> None:
        """Records these chains' paths, as far as the first step that could not be accepted."""
        for chain in np.flatnonzero(has_failed):
            points = [moved.start.theta[chain]]
            for step in moved.steps:
                points.append(step.proposed.theta[chain])
                if step.acceptance[chain] == 0:
                    break
            self.add_path(np.array(points))

    def add_path(self, points: Array) -> None:
        """Records one path, which has a row for each point."""
        self._reaches.append(np.append(-np.fmin.reduce(points), np.fmax.reduce(points)))
        self.count += 1

    def at_one_edge(self, draws: Array) -> float:
        """Returns how many failed at the worst edge of these draws, beyond what chance explains."""
        if not self.count:
            return 0.0
        low, high = np.quantile(draws[evenly(len(draws), _DRAWS)], [_EDGE, 1 - _EDGE], axis=0)
        shares = np.mean(np.array(self._reaches) > np.append(-low, high), axis=0)
        # Any path passes some edges, and the more edges there are, the luckier is the luckiest.
        usual = max(float(np.quantile(shares, 0.5, method="lower")), _EDGE)
        luck = math.sqrt(2 * math.log(len(shares)) * usual * (1 - usual) / len(self._reaches))
        return self.count * max(float(shares.max()) - usual - luck, 0)
