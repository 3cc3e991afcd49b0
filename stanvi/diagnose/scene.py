"""What the checks are given of a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.layout import Layout
from stanvi.family.mixture import Distribution
from stanvi.target import MeteredTarget

_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 400, 32, 2**16


class Scene(NamedTuple):
    target: MeteredTarget
    layout: Layout
    parameters: Callable[[Array], Array]  # points, as the user declared them
    label: Callable[[int], str]  # of one of those parameters
    rng: np.random.Generator
    points_of: Callable[[Array], Array]  # undoes `parameters`; RuntimeError if out of bounds

    @property
    def few(self) -> int:
        """So many draws show where a mode lies and how wide it is, and cost little."""
        return int(np.clip(_MOST_VALUES // self.target.dimension, _FEWEST_DRAWS, _DRAWS))

    def few_draws(self, distribution: Distribution) -> Array:
        return np.vstack([theta for theta, _ in distribution.chunks(self.few, self.rng)])
