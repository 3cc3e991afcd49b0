"""What a verdict covers: parameters, the quantities derived from them, and the log density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import listing

LOG_DENSITY = "lp__"  # Stan's name for it


class Columns(NamedTuple):
    """Some of a model's outputs."""

    positions: AnyArray  # among all the outputs, in rising order
    labels: list[str]


class Quantities(NamedTuple):
    """The outputs that are judged, and that chains wait for."""

    names: tuple[str, ...]  # of variables or elements, as the result reports them
    is_focused: bool  # whether the user chose them
    parameters: Columns
    coordinates: AnyArray  # whether each unconstrained coordinate belongs to those parameters
    derived: Columns  # transformed parameters and generated quantities
    has_log_density: bool
    # The derived values at some points. Two calls with equally many share their random numbers.
    derive: Callable[[Array], Array]

    @property
    def focus(self) -> tuple[str, ...]:
        """Returns the names that the user chose, or none."""
        return self.names if self.is_focused else ()

    @property
    def further_labels(self) -> list[str]:
        """Returns the labels of all that is judged beside the parameters."""
        return self.derived.labels + [LOG_DENSITY] * self.has_log_density

    def of_parameters(self, parameters: Array) -> Array:
        """Returns the judged columns of the parameters block, with no copy if that is all."""
        is_all = len(self.parameters.positions) == parameters.shape[1]
        return parameters if is_all else parameters[:, self.parameters.positions]

    def values(self, points: Array, parameters: Array) -> Array:
        """Returns the judged `parameters` of these points, followed by the derived values."""
        judged = self.of_parameters(parameters)
        return np.hstack([judged, self.derive(points)]) if self.derived.labels else judged


def about_focus(focus: tuple[str, ...]) -> str:
    """Returns the sentence that a verdict ends with if the user narrowed it, or else nothing."""
    verb = "was" if len(focus) == 1 else "were"
    return f"Only {listing(focus)} {verb} judged." if focus else ""
