"""Data and initial values, from a mapping, Stan JSON or R dump, as the JSON that Stan accepts."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError
from stanvi.stan.inputs.rdump import RScalar, parse_rdump
from stanvi.stan.language.declarations import Declaration
from stanvi.support.text import PathLike, read_text, tidy

DataLike = Mapping[str, Any] | PathLike | None

_MAX_DEPTH = 32
_MAX_ELEMENTS = 2**28
_INT_LIMIT = 2**31
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_BARE_INF = re.compile(r'("(?:[^"\\]|\\.)*")|\bInf\b')


class Values(NamedTuple):
    by_name: Mapping[str, Any]
    source: str  # how messages refer to them


def read_values(given: Any, role: str) -> Values:
    """`role` says what they are, such as "the data"."""
    if given is None:
        return Values({}, role)
    if isinstance(given, str) and tidy(given).lstrip().startswith("{"):
        return Values(_parse_json(tidy(given), role), role)
    if isinstance(given, str | os.PathLike):
        text, source = read_text(given), str(given)
        if text.lstrip()[:1] in ("{", "[") or source.lower().endswith(".json"):
            return Values(_parse_json(text, source), source)
        return Values(parse_rdump(text, source), source)
    if hasattr(given, "keys") and hasattr(given, "__getitem__"):  # a DataFrame or .npz too
        return Values({str(key): given[key] for key in given.keys()}, role)  # noqa: SIM118
    raise StanVIError(
        f"{role} must be a dict, or the path of a JSON or R dump file, not {type(given).__name__}"
    )


def to_stan(values: Values, declared: Mapping[str, Declaration] | None) -> dict[str, Any]:
    """Only the declared variables or, where the program isn't known, all that are numbers."""
    converted = {}
    for name, value in values.by_name.items():
        if declared is not None and name not in declared:
            continue
        try:
            converted[name] = _convert(value, declared[name] if declared else None, 0)
        except _BadValue as problem:
            if declared is not None:
                raise StanVIError(f"{values.source}: variable {name} {problem}") from None
    return converted


def missing_variable(name: str, values: Values) -> StanVIError:
    similar = [key for key in values.by_name if key.strip().lower() == name.lower() and key != name]
    hint = (
        f" (there is {similar[0]!r}, but names must match exactly, in case too)" if similar else ""
    )
    return StanVIError(f"{values.source}: variable {name} is missing{hint}")


class _BadValue(Exception):
    """Completes the sentence "variable x ..."."""


def _parse_json(text: str, source: str) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if result.setdefault(key, value) != value and result[key] is not value:
                raise StanVIError(f"{source}: variable {key} is given twice, with different values")
        return result

    if "Inf" in text:  # Stan takes it without quotes
        text = _BARE_INF.sub(lambda match: match[1] or "Infinity", text)
    try:
        values = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        keys = re.findall(r'"(\w+)"\s*:', text[: error.pos])
        near = f", at or after variable {keys[-1]}" if keys else ""
        raise StanVIError(
            f"{source} is not valid JSON at line {error.lineno}, column {error.colno}{near}: "
            f"{error.msg}"
        ) from None
    except RecursionError:
        raise StanVIError(f"{source} is nested more than {_MAX_DEPTH} deep") from None
    except ValueError:
        raise StanVIError(f"{source} holds a number with too many digits") from None
    if not isinstance(values, dict):
        raise StanVIError(f'{source} must hold one JSON object, as in {{"N": 3, "y": [1, 2, 3]}}')
    return values


def _convert(value: Any, declaration: Declaration | None, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise _BadValue(f"is nested more than {_MAX_DEPTH} deep")
    kind = declaration.kind if declaration else None
    if kind == "tuple" or (kind is None and _holds_tuples(value, depth)):
        if isinstance(value, tuple):
            value = dict(enumerate(value, start=1))
        if isinstance(value, Mapping):
            return {str(key): _convert(part, None, depth + 1) for key, part in value.items()}
        if not isinstance(value, list | np.ndarray):
            raise _BadValue("must be a tuple")
        return [_convert(part, declaration, depth + 1) for part in value]
    array = _numbers(value)
    if isinstance(value, RScalar) and declaration and declaration.rank:
        array = array.reshape([1] * declaration.rank)
    if array.dtype.kind == "c":
        if kind not in ("complex", None):
            raise _BadValue("holds complex numbers")
        array = np.stack([array.real, array.imag], axis=-1)
    whole = (array == np.round(array)) & (array >= -_INT_LIMIT) & (array < _INT_LIMIT)
    if kind == "int" and not whole.all():
        raise _BadValue(f"must hold 32-bit whole numbers, but has {_first(array, ~whole)}")
    if kind in ("int", None) and whole.all():
        return array.astype(np.int64).tolist()
    spelled = array.astype(object)
    spelled[np.isnan(array)], spelled[array == np.inf], spelled[array == -np.inf] = (
        "NaN",
        "Inf",
        "-Inf",
    )
    return spelled.tolist()


def _holds_tuples(value: Any, depth: int) -> bool:
    for _ in range(_MAX_DEPTH):
        if not (isinstance(value, list) and value):
            break
        value = value[0]
    return isinstance(value, Mapping) or (depth > 0 and isinstance(value, tuple))


def _numbers(value: Any) -> AnyArray:
    inner: Any = value
    count = 1
    for depth in range(_MAX_DEPTH + 1):
        if not (isinstance(inner, list | tuple | range) and inner):
            break
        count *= len(inner)
        inner = inner[0]
        if depth == _MAX_DEPTH:
            raise _BadValue(f"is nested more than {_MAX_DEPTH} deep")
    if count * (inner.size if isinstance(inner, np.ndarray) else 1) > _MAX_ELEMENTS:
        raise _BadValue(f"has more than the limit of {_MAX_ELEMENTS:,} values")
    if np.ma.is_masked(value):
        raise _BadValue("has masked values, and Stan has no missing values")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise _BadValue("is ragged: its rows differ in length") from None
    if array.dtype.kind in "biufc":
        return array if array.dtype.kind == "c" else array.astype(float)
    if array.dtype.kind in "mM":
        raise _BadValue("holds dates or times; turn them into numbers")
    array = np.array(value, dtype=object)
    if array.dtype == object and array.size and all(np.ndim(item) for item in array.flat):
        return _numbers(array.tolist())  # such as a column that holds lists
    bad = ~np.vectorize(_is_number, otypes=[bool])(array)
    if bad.any():
        raise _BadValue(f"must hold numbers, but has {_first(array, bad)}")
    try:
        return array.astype(float)
    except OverflowError:
        raise _BadValue("holds a number that is too large") from None


def _is_number(item: Any) -> bool:
    if isinstance(item, str):
        return bool(_NOT_FINITE.fullmatch(item))
    return hasattr(item, "__float__") and not isinstance(item, bytes) and np.ndim(item) == 0


def _first(array: AnyArray, bad: AnyArray) -> str:
    index = np.unravel_index(np.argmax(bad), bad.shape)
    item = array[index]
    shown = (
        "a missing value (null or NA)"
        if item is None
        else repr(getattr(item, "item", lambda: item)())
    )
    return shown[:60] + (f" at [{','.join(str(i + 1) for i in index)}]" if index else "")
