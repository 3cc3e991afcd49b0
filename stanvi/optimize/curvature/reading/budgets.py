"""Scales that share a fixed total, known by what their drivers' curves leave unchanged."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import MIDDLE
from stanvi.family.maps.curvature.scales import Budget

_KNOTS = slice(MIDDLE - 2, MIDDLE + 3)
_EXACT = 1e-3
_LEAST_WEIGHT = 1e-12


def find_budgets(tables: Array) -> tuple[Budget, ...]:
    logs = tables[:, _KNOTS, :-1]
    rises = logs[:, -1] - logs[:, 0]
    traders = np.flatnonzero((rises > _EXACT).any(axis=1) & (rises < -_EXACT).any(axis=1))
    touched = np.abs(rises[traders]) > _EXACT
    count, labels = connected_components(touched @ touched.T) if len(traders) else (0, None)
    budgets = []
    for group in (labels == label for label in range(count)):
        drivers, members = traders[group], np.flatnonzero(touched[group].any(axis=0))
        if len(members) > len(drivers) + 1 or len(drivers) < 2:
            continue
        for power in (2.0, 1.0):  # shares of a variance, or of a standard deviation
            parts = np.exp(power * logs[drivers][..., members]).reshape(-1, len(members))
            weights = np.linalg.lstsq(parts, np.ones(len(parts)))[0]
            if weights.min() > -_EXACT and np.abs(parts @ weights - 1).max() < _EXACT:
                budgets.append(
                    Budget(drivers, members, np.maximum(weights, _LEAST_WEIGHT), np.array([power]))
                )
                break
    return tuple(budgets)
