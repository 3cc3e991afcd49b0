"""Nested dataclasses and tuples of arrays, to and from one dictionary of named arrays."""

import dataclasses
from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from stanvi._typing import AnyArray


def flattened(value: Any, name: str) -> dict[str, AnyArray]:
    """A field is named `name_field`, and a tuple's items `name0`, `name1` and so on."""
    if fields := _fields(type(value)):
        parts = {f"{name}_{field}": getattr(value, field) for field in fields}
    elif isinstance(value, tuple | list):
        parts = {f"{name}{place}": item for place, item in enumerate(value)}
    else:
        return {name: np.atleast_1d(value)}
    return {k: array for own, part in parts.items() for k, array in flattened(part, own).items()}


def rebuilt(kind: Any, name: str, arrays: Mapping[str, AnyArray]) -> Any:
    """What was flattened under that name, going by the annotations of its `kind`."""
    if fields := _fields(kind):
        hints = get_type_hints(kind)
        return kind(*(rebuilt(hints[field], f"{name}_{field}", arrays) for field in fields))
    if get_origin(kind) is tuple:
        names = (f"{name}{place}" for place in count())
        present = takewhile(lambda own: any(key.startswith(own) for key in arrays), names)
        return tuple(rebuilt(get_args(kind)[0], own, arrays) for own in present)
    return kind(arrays[name].item()) if kind in (bool, int, float) else arrays[name]


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))
