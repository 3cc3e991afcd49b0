"""Batches of calls to a `bridgestan.StanModel`."""

import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from copy import copy
from functools import cache
from itertools import count
from operator import attrgetter
from typing import Any, Self

import bridgestan
import numpy as np

from stanvi._typing import Array
from stanvi.stan.engines.constructing import ONE_AT_A_TIME
from stanvi.stan.engines.printing import take_over_prints
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.inputs.values import count_numbers
from stanvi.stan.language.names import in_storage_order
from stanvi.stan.language.program import Program
from stanvi.stan.storage_order import array_ranks, as_stored

_WRAPPED = ("log_density", "log_density_gradient", "param_constrain")
_methods = attrgetter(*_WRAPPED)
_ORIGINALS = _methods(bridgestan.StanModel)
_CHARACTERS = 10  # of JSON, for each number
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
        data: Mapping[str, Any] | None = None,
        shorter: Callable[[], bridgestan.StanModel] | None = None,
    ) -> None:
        """The embedded engine fails a whole row when generated quantities throw. For the rest of
        such a row it needs `shorter`, which builds the model without that block."""
        self._model, self._program = model, program
        self._fallback = cache(shorter or (lambda: model))
        self.dimension = model.param_unc_num()
        self.parameter_count = model.param_num()
        self.thread_safe = "STAN_THREADS=true" in model.model_info()
        self._turn = nullcontext() if self.thread_safe else ONE_AT_A_TIME
        self.data_size = len(model.data) // _CHARACTERS if data is None else count_numbers(data)
        self.columns = [n for n in model.param_names(include_tp=True, include_gq=True) if n]
        self._with_quantities = self._with_jacobian = True
        self._is_random = program is None or program.is_random_in("generated quantities")
        self._idle_rng = model.new_rng(0)  # making one costs as much as many small draws
        if data is None:  # the user made the model, and not one of the engines
            take_over_prints(model)
        self._density = self._function("bs_log_density", 3)
        self._gradient = self._function("bs_log_density_gradient", 4)
        self._constrain = self._function("bs_param_constrain", 4)
        names = model.param_unc_names() if self.dimension else []
        if program:
            self.coordinates = as_stored(names, program.tree)
        else:
            ranks = array_ranks(names, self.columns[: self.parameter_count], self.parameters)
            self.coordinates = in_storage_order(names, ranks)

    def without_quantities(self) -> Self:
        fewer = copy(self)
        fewer._with_quantities = False
        fewer.columns = self.columns[: self._model.param_num(include_tp=True)]
        return fewer

    def without_jacobian(self) -> Self:
        """The method returns a copy whose density has no Jacobian. The embedded engine refuses."""
        other = copy(self)
        other._with_jacobian = False
        return other

    def log_density(self, points: Array) -> Array:
        if self._overridden():
            return self._through_methods(points)[0]
        points, values = self._prepared(points), np.empty(len(points))
        call, handle = self._density, self._model.model
        with self._turn:
            for row, at, out in _addresses(points, values):
                if call(handle, True, self._with_jacobian, at, out, None):
                    values[row] = -np.inf
        return values

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        if self._overridden():
            return self._through_methods(points)
        points, values = self._prepared(points), np.empty(len(points))
        call, handle, gradients = self._gradient, self._model.model, np.zeros(points.shape)
        with self._turn:
            for row, at, out, slopes in _addresses(points, values, gradients):
                if call(handle, True, self._with_jacobian, at, out, slopes, None):
                    values[row] = -np.inf
        return values, gradients

    def constrain(self, points: Array, seed: int) -> tuple[Array, list[str]]:
        points, rows = self._prepared(points), np.empty((len(points), len(self.columns)))
        call, handle, quantities = self._constrain, self._model.model, self._with_quantities
        overridden, message, failures = self._overridden(), ctypes.c_char_p(), list[str]()
        message_at = ctypes.addressof(message)
        with self._turn:
            rng = self._model.new_rng(seed) if self._is_random else self._idle_rng
            for row, at, out in _addresses(points, rows):
                if overridden:
                    try:
                        self._model.param_constrain(
                            points[row],
                            include_tp=True,
                            include_gq=quantities,
                            out=rows[row],
                            rng=rng,
                        )
                    except RuntimeError as error:
                        failures.append(self._salvage(points[row], rows[row], str(error)))
                elif call(handle, True, quantities, at, out, rng.ptr, message_at):
                    text = (message.value or b"").decode(errors="replace")
                    self._model.stanlib.bs_free_error_msg(message)
                    message.value = None
                    failures.append(self._salvage(points[row], rows[row], text))
        return rows, failures

    def parameters(self, points: Array) -> Array:
        points, rows = self._prepared(points), np.empty((len(points), self.parameter_count))
        call, handle = self._constrain, self._model.model
        with self._turn:
            for row, at, out in _addresses(points, rows):
                if call(handle, False, False, at, out, None, None):
                    self._salvage(points[row], rows[row], "")
        return rows

    def points_of(self, parameters: Array) -> Array:
        points = np.empty((len(parameters), self.dimension))
        with self._turn:
            for point, row in zip(points, np.ascontiguousarray(parameters), strict=True):
                self._model.param_unconstrain(row, out=point)
        return points

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        with self._turn:
            return np.asarray(self._model.param_unconstrain_json(encode(values).decode()))

    def rejection(self, point: Array) -> str | None:
        try:
            with self._turn:
                self._by_method(self._prepared(point[None])[0])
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
        kind, fields = type(self._model), vars(self._model)
        return _methods(kind) != _ORIGINALS or not fields.keys().isdisjoint(_WRAPPED)

    def _by_method(self, point: Array) -> Any:
        """The method returns the density and gradient. An override may take only the point."""
        options = {} if self._with_jacobian else {"jacobian": False}
        return self._model.log_density_gradient(point, **options)

    def _through_methods(self, points: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, point in enumerate(self._prepared(points)):
            try:
                with self._turn:
                    values[row], gradients[row] = self._by_method(point)
            except RuntimeError:
                continue
        return values, gradients


def _addresses(*arrays: Array) -> Iterator[tuple[int, ...]]:
    """Each row's number, and where that row of each array begins."""
    starts = [count(array.ctypes.data, 8 * array[:1].size) for array in arrays]
    return zip(range(len(arrays[0])), *starts, strict=False)
