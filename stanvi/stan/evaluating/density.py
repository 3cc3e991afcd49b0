"""A model's log density at a user's points, with an account of those that it rejects."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import warn
from stanvi.stan.backend import Backend
from stanvi.stan.evaluating.jacobian import density_of
from stanvi.stan.evaluating.points import as_rows, refuse_nan
from stanvi.stan.loaded import Loaded
from stanvi.stan.rejections import rejection_notes
from stanvi.target import Target

_MOST_EXAMINED = 10  # of a batch's rejected points, since each is evaluated again


class Density:
    def __init__(self, model: Loaded) -> None:
        self._model, self._dimension = model, model.dimension
        self._whole: Backend = model.backend
        self._has_warned = False

    def value(self, x: Any, jacobian: bool) -> Any:
        """The method returns a float for one point, and an array for rows."""
        rows, is_single = as_rows(x, self._dimension)
        values = (self._whole if jacobian else self._without_jacobian).log_density(rows)
        if is_single and math.isfinite(value := values.item()):
            return value
        self._mark_rejections(rows, is_single, values)
        return values.item() if is_single else values

    def value_and_gradient(self, x: Any, jacobian: bool) -> tuple[Any, Array]:
        """The method returns what `value` does, and a gradient with the shape of `x`."""
        rows, is_single = as_rows(x, self._dimension)
        target = self._whole if jacobian else self._without_jacobian
        values, gradients = target.log_density_gradient(rows)
        if is_single and math.isfinite(value := values.item()):
            return value, gradients[0]
        gradients[self._mark_rejections(rows, is_single, values)] = np.nan
        return (values.item(), gradients[0]) if is_single else (values, gradients)

    @cached_property
    def _without_jacobian(self) -> Target:
        return density_of(self._model, jacobian=False)

    def _mark_rejections(self, rows: Array, is_single: bool, values: Array) -> AnyArray:
        """The method makes each rejected value -inf, and returns their positions."""
        refuse_nan(rows, is_single)
        rejected = np.flatnonzero(~(values > -np.inf))  # Stan's samplers reject a NaN too
        values[rejected] = -np.inf
        examined = list(rows[rejected[:_MOST_EXAMINED]])
        rejection_notes(self._model, examined, share=0)  # which raises where Stan would stop
        reasons = filter(None, map(self._whole.rejection, examined))
        if not self._has_warned and (said := next(reasons, None)):
            self._has_warned = True
            which = "x" if is_single else f"{len(rejected)} of the {len(rows)} points"
            warn(
                f"{self._model.name} rejects {which}, so the log density is -inf there. This model "
                f"won't warn of that again. It said: {said}"
            )
        return rejected
