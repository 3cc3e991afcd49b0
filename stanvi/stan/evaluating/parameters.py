"""Reads parameters that are given by name into rows, as Stan writes them."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError
from stanvi.stan.engines.messages import wrong_shape
from stanvi.stan.inputs.values import (
    Values,
    first_of,
    missing_variable,
    numbers_in,
    without_spare_axes,
)
from stanvi.stan.language.declarations import Declaration
from stanvi.stan.language.names import bracketed, indices_of, variable_of


def rectangles_of(columns: Sequence[str]) -> dict[str, AnyArray]:
    """The function returns the columns' numbers, arranged in each variable's shape.

    A tuple or complex variable is split into real parts, such as `pair:2` and `z.imag`.
    """
    parts: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        parts.setdefault(re.sub(r"\.\d+", "", column), []).append(position)
    result = {}
    for name, positions in parts.items():
        indices = np.array([indices_of(columns[p]) for p in positions], dtype=int)
        result[name] = np.zeros(indices.max(axis=0, initial=0), dtype=int)
        result[name][tuple(indices.T - 1)] = positions if indices.size else positions[0]
    return result


class ParameterReader:
    """A *part* is a real variable, or a real array within another, as `pair:2` and `z.imag` are."""

    def __init__(self, columns: Sequence[str], declared: Mapping[str, Declaration]) -> None:
        self.columns = columns
        self._places = rectangles_of(columns)
        self._variables = list(dict.fromkeys(map(variable_of, self._places)))
        self._type_names = {name: declaration.type_name for name, declaration in declared.items()}

    def rows(self, values: Values) -> tuple[Array, bool]:
        """The method returns a row for each draw, and whether the values were a single one."""
        parts: dict[str, AnyArray] = {}
        for name in self._variables:
            parts |= self._variable(name, values)
        for name, part in parts.items():
            if np.isnan(part).any():
                found = first_of(part, np.isnan(part))
                raise StanVIError(f"{values.source}: variable {name} has {found}")
        stacked = {name: len(part) for name, part in parts.items() if self._is_stack(name, part)}
        count = _count_draws(stacked, values.source) if len(stacked) == len(parts) else None
        if count is None:  # what could be a stack of draws is the last to be blamed
            order = sorted(parts, key=stacked.__contains__)
            parts = {name: self._one(name, parts[name], values.source) for name in order}
        rows = np.empty((1 if count is None else count, len(self.columns)))
        for name, part in parts.items():
            rows[:, self._places[name]] = part
        return rows, count is None

    def _is_stack(self, name: str, part: AnyArray) -> bool:
        """The method returns whether a part has its declared shape after one axis more."""
        return part.ndim > 0 and part.shape[1:] == self._places[name].shape

    def _one(self, name: str, part: AnyArray, source: str) -> AnyArray:
        """The method returns one draw's part, if it has a shape that would do for data."""
        wanted = self._places[name]
        fitted = without_spare_axes(part, wanted.ndim, self._type_names.get(name, ""))
        if fitted.shape == wanted.shape or (not fitted.ndim and wanted.size == 1):
            return fitted
        shapes = (",".join(map(str, array.shape)) for array in (wanted, part))
        problem = wrong_shape(source, name, *shapes)
        if part.ndim > wanted.ndim:
            raise StanVIError(f"{problem}. For several draws, every parameter has one axis more")
        raise problem

    def _variable(self, name: str, values: Values) -> dict[str, AnyArray]:
        """The method returns a variable's parts, from its value or from a table's columns."""
        subject = f"{values.source}: variable {name}"
        if name in values.by_name:
            return self._parts(name, values.by_name[name], subject)
        parts = {}
        for part in (part for part in self._places if variable_of(part) == name):
            columns = [self.columns[place] for place in self._places[part].flat]
            labels = [c if c in values.by_name else bracketed(c) for c in columns]
            if absent := [label for label in labels if label not in values.by_name]:
                raise missing_variable(name if absent == labels else absent[0], values)
            elements = numbers_in([values.by_name[label] for label in labels], subject, True)
            shape = *elements.shape[1:], *self._places[part].shape
            parts[part] = np.moveaxis(elements, 0, -1).reshape(shape)
        return parts

    def _parts(self, name: str, value: Any, subject: str) -> dict[str, AnyArray]:
        if name in self._places:
            return {name: numbers_in(value, subject, is_real=True)}
        if f"{name}.real" in self._places:
            numbers = numbers_in(value, subject)
            if numbers.dtype.kind == "c":
                return {f"{name}.real": numbers.real, f"{name}.imag": numbers.imag}
            if numbers.shape[-1:] != (2,):
                raise StanVIError(f"{subject} must hold complex numbers, or pairs of their parts")
            return {f"{name}.real": numbers[..., 0], f"{name}.imag": numbers[..., 1]}
        return self._tuple_parts(name, value, subject)

    def _tuple_parts(self, name: str, value: Any, subject: str) -> dict[str, AnyArray]:
        """The method returns the parts of a tuple, or of an array of them with its axes first."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list) and value:
            each = [self._tuple_parts(name, element, subject) for element in value]
            return {part: numbers_in([e[part] for e in each], subject) for part in each[0]}
        if not isinstance(value, tuple | Mapping):
            raise StanVIError(f"{subject} must be a tuple")
        pairs = enumerate(value, start=1) if isinstance(value, tuple) else value.items()
        slots = {str(slot): content for slot, content in pairs}
        parts: dict[str, AnyArray] = {}
        inner = (p.removeprefix(f"{name}:") for p in self._places if p.startswith(f"{name}:"))
        for slot in dict.fromkeys(map(variable_of, inner)):
            if slot not in slots:
                raise StanVIError(f"{subject} has no element {slot} in its tuple")
            parts |= self._parts(f"{name}:{slot}", slots[slot], subject)
        return parts


def _count_draws(lengths: Mapping[str, int], source: str) -> int | None:
    """The function returns the length on which all parts agree, or None if there is no part."""
    for (first, one), (second, other) in pairwise(lengths.items()):
        if one != other:
            raise StanVIError(f"{source}: {first} has {one} draws, but {second} has {other}")
    return next(iter(lengths.values()), None)
