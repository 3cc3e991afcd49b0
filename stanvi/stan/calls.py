"""Batches of calls to a `bridgestan.StanModel`."""

import ctypes
import json
from collections.abc import Callable, Mapping
from functools import cache
from operator import attrgetter
from typing import Any

import bridgestan
import numpy as np

from stanvi._typing import Array
from stanvi.stan.engines.printing import route_prints
from stanvi.stan.language.names import in_storage_order
from stanvi.stan.language.program import Program

_WRAPPED = ("log_density", "log_density_gradient", "param_constrain")
_methods = attrgetter(*_WRAPPED)
_ORIGINALS = _methods(bridgestan.StanModel)
_ADDRESS, _FLAG = ctypes.c_void_p, ctypes.c_bool


class StanCalls:
    """Calls the model's C functions with plain addresses.

    Its Python methods check their arrays on every call, which costs ten times a small model's
    gradient. A model whose methods have been overridden is called through them.
    """

    def __init__(
        self,
        model: bridgestan.StanModel,
        program: Program | None = None,
        without_quantities: Callable[[], bridgestan.StanModel] | None = None,
    ) -> None:
        """The embedded engine fails a whole row when generated quantities throw. For the rest of
        such a row it needs `without_quantities`, which builds the model without that block."""
        self._model, self._program = model, program
        self._fallback = cache(without_quantities or (lambda: model))
        self.dimension = model.param_unc_num()
        self.parameter_count = model.param_num()
        self.thread_safe = "STAN_THREADS=true" in model.model_info()
        names = model.param_unc_names() if self.dimension else []
        self.coordinates = in_storage_order(names, program.declarations if program else {})
        self.columns = [n for n in model.param_names(include_tp=True, include_gq=True) if n]
        self._is_random = program is None or program.has_random_outputs
        self._idle_rng = model.new_rng(0)  # making one costs as much as many small draws
        route_prints(model.stanlib)
        self._density = self._function("bs_log_density", 3)
        self._gradient = self._function("bs_log_density_gradient", 4)
        self._constrain = self._function("bs_param_constrain", 4)

    def log_density(self, points: Array) -> Array:
        if self._overridden():
            return self._through_methods(points)[0]
        points, values = self._prepared(points), np.empty(len(points))
        call, handle, at, out = (
            self._density,
            self._model.model,
            points.ctypes.data,
            values.ctypes.data,
        )
        stride = 8 * self.dimension
        for row in range(len(points)):
            if call(handle, True, True, at + row * stride, out + 8 * row, None):
                values[row] = -np.inf
        return values

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        if self._overridden():
            return self._through_methods(points)
        points, values, gradients = (
            self._prepared(points),
            np.empty(len(points)),
            np.zeros(points.shape),
        )
        call, handle, stride = self._gradient, self._model.model, 8 * self.dimension
        at, out, slopes = points.ctypes.data, values.ctypes.data, gradients.ctypes.data
        for row in range(len(points)):
            if call(
                handle, True, True, at + row * stride, out + 8 * row, slopes + row * stride, None
            ):
                values[row] = -np.inf
        return values, gradients

    def constrain(self, points: Array, seed: int) -> tuple[Array, list[str]]:
        points, rows = self._prepared(points), np.empty((len(points), len(self.columns)))
        rng, failures = (
            self._model.new_rng(seed) if self._is_random else self._idle_rng,
            list[str](),
        )
        call, handle, at, out = (
            self._constrain,
            self._model.model,
            points.ctypes.data,
            rows.ctypes.data,
        )
        stride, width, overridden = 8 * self.dimension, 8 * len(self.columns), self._overridden()
        message = ctypes.c_char_p()
        message_at = ctypes.addressof(message)
        for row in range(len(points)):
            if overridden:
                try:
                    self._model.param_constrain(
                        points[row], include_tp=True, include_gq=True, out=rows[row], rng=rng
                    )
                except RuntimeError as error:
                    failures.append(self._salvage(points[row], rows[row], str(error)))
            elif call(
                handle, True, True, at + row * stride, out + row * width, rng.ptr, message_at
            ):
                text = (message.value or b"").decode(errors="replace")
                self._model.stanlib.bs_free_error_msg(message)
                message.value = None
                failures.append(self._salvage(points[row], rows[row], text))
        return rows, failures

    def parameters(self, points: Array) -> Array:
        points, rows = self._prepared(points), np.empty((len(points), self.parameter_count))
        call, handle, at, out = (
            self._constrain,
            self._model.model,
            points.ctypes.data,
            rows.ctypes.data,
        )
        stride, width = 8 * self.dimension, 8 * self.parameter_count
        for row in range(len(points)):
            if call(handle, False, False, at + row * stride, out + row * width, None, None):
                self._salvage(points[row], rows[row], "")
        return rows

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        return np.asarray(self._model.param_unconstrain_json(json.dumps(values)))

    def rejection(self, point: Array) -> str | None:
        try:
            self._model.log_density_gradient(self._prepared(point[None])[0])
        except RuntimeError as error:
            return self._located(str(error))
        return None

    def _salvage(self, point: Array, row: Array, message: str) -> str:
        """Fills the row as far as Stan can go without the generated quantities."""
        row[:] = np.nan
        for include_tp in (True, False):
            try:
                values = self._fallback().param_constrain(point, include_tp=include_tp)
            except RuntimeError:
                continue
            row[: len(values)] = values[: len(row)]
            break
        return self._located(message)

    def _located(self, message: str) -> str:
        return self._program.locate(message) if self._program else message.strip()

    def _prepared(self, points: Array) -> Array:
        if points.shape[1:] != (self.dimension,):  # C would read past the end
            raise ValueError(f"expected rows of {self.dimension} values, not {points.shape}")
        return np.ascontiguousarray(points, dtype=np.float64)

    def _function(self, name: str, pointers: int) -> Any:
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, _ADDRESS, _FLAG, _FLAG, *[_ADDRESS] * pointers)
        return prototype((name, self._model.stanlib))

    def _overridden(self) -> bool:
        kind, own = type(self._model), vars(self._model)
        return _methods(kind) != _ORIGINALS or not own.keys().isdisjoint(_WRAPPED)

    def _through_methods(self, points: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, point in enumerate(self._prepared(points)):
            try:
                values[row], gradients[row] = self._model.log_density_gradient(point)
            except RuntimeError:
                continue
        return values, gradients
