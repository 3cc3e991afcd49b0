"""A log density written in Python."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError

_REJECTIONS = (ArithmeticError, ValueError)


class FunctionCalls:
    thread_safe, data_size = True, 0

    def __init__(
        self,
        log_density: Callable[[Array], Any],
        gradient: Callable[[Array], Any] | None,
        dimension: int,
        name: str,
    ) -> None:
        self._log_density, self._gradient, self._name = log_density, gradient, name
        self.dimension = self.parameter_count = dimension
        self.coordinates = self.columns = [f"{name}.{i + 1}" for i in range(dimension)]

    def log_density(self, points: Array) -> Array:
        return self._evaluate(points, with_gradient=False)[0]

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        return self._evaluate(points, with_gradient=True)

    def constrain(self, points: Array, seed: int) -> tuple[Array, list[str]]:
        return points, []

    def parameters(self, points: Array) -> Array:
        return points

    def points_of(self, parameters: Array) -> Array:
        return parameters

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        point = np.atleast_1d(np.array(values[self._name], dtype=float))
        if point.shape != (self.dimension,):
            raise RuntimeError(f"{self._name} needs {self.dimension} values, not {point.shape}")
        return point

    def rejection(self, point: Array) -> str | None:
        try:
            self._call(point, with_gradient=True)
        except _REJECTIONS as error:
            return f"{type(error).__name__}: {error}"
        return None

    def _evaluate(self, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, point in enumerate(points):
            try:
                values[row], gradients[row] = self._call(point, with_gradient)
            except _REJECTIONS:
                continue
        return values, gradients

    def _call(self, point: Array, with_gradient: bool) -> tuple[float, Any]:
        value, gradient = self._log_density(point.copy()), np.zeros(self.dimension)
        if self._gradient is None:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise StanVIError(
                    "the function must return the log density and its gradient, "
                    "unless gradient= gives a second function"
                )
            value, gradient = value
        elif with_gradient:
            gradient = self._gradient(point.copy())
        value, gradient = np.asarray(value), np.asarray(gradient)
        if value.size != 1 or gradient.size != self.dimension:
            raise StanVIError(
                f"expected one log density and a gradient of {self.dimension} values, "
                f"but got {value.size} and {gradient.size}"
            )
        return float(value.item()), gradient.ravel()
