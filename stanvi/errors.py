"""What stanvi raises and warns about."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class StanVIError(Exception):
    """Something is wrong with an input; the message says what."""


class StanVIWarning(UserWarning):
    """A result was returned, but falls short of what was asked for."""


def warn(message: str) -> None:
    """Warns from the first line outside stanvi, which is the user's own."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "stanvi":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StanVIWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An option's value, checked. It may be a float, as R's numbers are."""
    is_whole = isinstance(value, Integral) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or not least <= int(value) <= most:
        bounds = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise StanVIError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


def as_list(names: str | Iterable[str]) -> list[str]:
    """An option that takes one name or several."""
    return [names] if isinstance(names, str) else list(names)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """An option's value, checked."""
    if not isinstance(value, str) or value not in choices:
        raise StanVIError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
