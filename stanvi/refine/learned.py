"""The posterior as seen from standard normals, through the maps that chains have learned."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.latent import LastCalls, Position
from stanvi.family.maps.base import Map, pulled_back
from stanvi.target import Target


class Learned:
    def __init__(self, target: Target, maps: Sequence[Map]) -> None:
        self._calls = LastCalls(target)
        self._density = pulled_back(maps, self._calls.log_density_gradient)

    def at(self, normals: Array) -> Position:
        values, force = self._density(normals)
        force += normals
        log_weight = values + np.vecdot(normals, normals) / 2
        if (rejected := ~np.isfinite(log_weight + np.vecdot(force, force))).any():
            log_weight[rejected], force[rejected] = -np.inf, 0.0
        return Position(normals, log_weight, force, *self._calls.take())
