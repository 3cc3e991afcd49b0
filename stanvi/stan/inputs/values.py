"""Data and initial values, from a mapping, a table, Stan JSON or R dump, as Stan's types."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError, listing
from stanvi.stan.inputs import stan_json
from stanvi.stan.inputs.rdump import RScalar, parse_rdump
from stanvi.stan.inputs.stan_json import MAX_DEPTH
from stanvi.stan.language.declarations import Declaration
from stanvi.support.text import PathLike, decode, read_file, tidy

_MAX_ELEMENTS = 2**28
_INT_LIMIT = 2**31
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")
_TEXT_SUFFIXES = (".txt", ".tab", ".dat", ".prn")  # which may hold any of the formats
_R_ASSIGNMENT = re.compile(r"<-\s|\w\s*(<-|=)\s*\w+\(")


class Values(NamedTuple):
    by_name: Mapping[str, Any]
    source: str  # how messages refer to them
    is_table: bool = False  # then they are columns, whose length the program may ask for too


DataLike = Mapping[str, Any] | PathLike | Values | None


def read_values(given: Any, role: str) -> Values:
    """`role` says what they are, such as "the data"."""
    if given is None:
        return Values({}, role)
    if isinstance(given, str) and tidy(given).lstrip().startswith("{"):
        return Values(stan_json.parse(tidy(given), role), role)
    if isinstance(given, Values):
        return given
    if isinstance(given, str | os.PathLike):
        return _read_file(given)
    if hasattr(given, "columns") and hasattr(given, "__getitem__"):  # of pandas or of polars
        from stanvi.stan.inputs.totals import check_frame  # pandas is slow to import

        check_frame(given, role)
        return Values({str(name): given[name] for name in given.columns}, role, is_table=True)
    if hasattr(given, "keys") and hasattr(given, "__getitem__"):  # an .npz file too
        return Values({str(key): given[key] for key in given.keys()}, role)  # noqa: SIM118
    raise StanVIError(
        f"{role} must be a dict, a DataFrame, or the path of a JSON, R dump or CSV file, "
        f"not {type(given).__name__}"
    )


def _read_file(path: PathLike) -> Values:
    file = read_file(path)
    source = file.source
    if file.suffix not in _TABLE_SUFFIXES:
        text = decode(file.content, source)
        if text.lstrip()[:1] in ("{", "[") or file.suffix == ".json":
            del file  # parsing needs the memory
            return Values(stan_json.parse(text, source), source)
        try:
            return Values(parse_rdump(text, source), source)
        except StanVIError:
            if file.suffix not in _TEXT_SUFFIXES or _R_ASSIGNMENT.search(text):
                raise
    from stanvi.stan.inputs.text_table import Columns  # pandas is slow to import

    return Values(Columns(file), source, is_table=True)


def to_stan(values: Values, declared: Mapping[str, Declaration] | None) -> dict[str, Any]:
    """Only the declared variables or, where the program isn't known, all that are numbers.

    Each is an array, which may be the user's own; or for a tuple, dicts and lists of arrays.
    """
    converted = {}
    for name in values.by_name:
        if declared is not None and name not in declared:
            continue
        try:
            converted[name] = _convert(
                values.by_name[name], declared[name] if declared else None, 0
            )
        except _BadValue as problem:
            if declared is not None:
                raise StanVIError(f"{values.source}: variable {name} {problem}") from None
    return _from_columns(converted, declared) if values.is_table and declared else converted


def numbers_in(value: Any, subject: str, is_real: bool = False) -> AnyArray:
    """The function returns an array of floats or complex numbers. Errors begin with `subject`."""
    try:
        array = _numbers(value)
    except _BadValue as problem:
        raise StanVIError(f"{subject} {problem}") from None
    if is_real and array.dtype.kind == "c":
        raise StanVIError(f"{subject} holds complex numbers")
    return array


def without_spare_axes(array: AnyArray, rank: int, type_name: str = "") -> AnyArray:
    """The function returns a single column as a vector, and a lone element as a number.

    A single row stands only for a row vector. Any other shape is returned as it is, to be checked.
    """
    if rank == 0 and array.shape in ((1,), (1, 1)):  # as R's JSON and its products have it
        return array.reshape(())
    is_row = array.shape[:1] == (1,) and type_name.endswith("row_vector")
    is_line = rank == 1 and array.ndim == 2 and (array.shape[1] == 1 or is_row)
    return array.ravel() if is_line else array


def count_numbers(data: Mapping[str, Any]) -> int:
    return sum(value.size for value in data.values() if isinstance(value, np.ndarray))


def are_equal(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Of two results of `to_stan`."""
    return one.keys() == other.keys() and all(
        np.array_equal(value, other[name], equal_nan=True)
        if isinstance(value, np.ndarray)
        else stan_json.encode({name: value}) == stan_json.encode({name: other[name]})
        for name, value in one.items()
    )


def missing_variable(name: str, values: Values) -> StanVIError:
    similar = [key for key in values.by_name if key.strip().lower() == name.lower() and key != name]
    hint = (
        f" (there is {similar[0]!r}, but names must match exactly, in case too)" if similar else ""
    )
    if values.is_table and not hint:
        hint = f" (the columns are {listing(values.by_name, 20)})"
    return StanVIError(f"{values.source}: variable {name} is missing{hint}")


class _BadValue(Exception):
    """Completes the sentence "variable x ..."."""


def _from_columns(columns: dict[str, Any], declared: Mapping[str, Declaration]) -> dict[str, Any]:
    """With the sizes that follow from them. A column that never varies may stand for a number."""
    data = dict(columns)
    for name, column in columns.items():
        if not declared[name].rank and np.size(column) and np.ptp(column) == 0:
            data[name] = np.asarray(column.flat[0])
        for size, length in zip(declared[name].sizes, np.shape(column), strict=False):
            if size in declared:
                data.setdefault(size, np.asarray(length))
    return data


def _convert(value: Any, declaration: Declaration | None, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise _BadValue(f"is nested more than {MAX_DEPTH} deep")
    kind = declaration.kind if declaration else None
    if declaration and kind == "tuple":
        return _tuples(value, declaration, declaration.array_rank, depth)
    if kind is None and _holds_tuples(value, depth):
        if isinstance(value, tuple):
            value = dict(enumerate(value, start=1))
        if isinstance(value, Mapping):
            return {str(key): _convert(part, None, depth + 1) for key, part in value.items()}
        return [_convert(part, None, depth + 1) for part in value]
    array = _numbers(value)
    if isinstance(value, RScalar) and declaration and declaration.rank:
        array = array.reshape([1] * declaration.rank)
    if declaration and (kind != "complex" or array.dtype.kind == "c"):  # and not pairs of parts
        array = without_spare_axes(array, declaration.rank, declaration.type_name)
    elif declaration and not declaration.rank and array.shape == (1, 2):  # one pair, as R has it
        array = array[0]
    if array.dtype.kind == "c":
        if kind not in ("complex", None):
            raise _BadValue("holds complex numbers")
        array = np.stack([array.real, array.imag], axis=-1)
    if kind not in ("int", None):
        return array
    whole = np.asarray((array == np.round(array)) & (array >= -_INT_LIMIT) & (array < _INT_LIMIT))
    if kind == "int" and not whole.all():
        raise _BadValue(f"must hold 32-bit whole numbers, but has {first_of(array, ~whole)}")
    return array.astype(np.int64) if whole.all() else array


def _tuples(value: Any, declaration: Declaration, rank: int, depth: int) -> Any:
    """The function returns a tuple as a dict, or an array of this rank as nested lists of them."""
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    if rank:
        if not is_sequence:
            raise _BadValue("must be an array of tuples")
        return [_tuples(part, declaration, rank - 1, depth + 1) for part in value]
    if not (is_sequence or isinstance(value, Mapping)):
        raise _BadValue("must be a tuple")
    parts = {
        str(key): part for key, part in (enumerate(value, 1) if is_sequence else value.items())
    }
    members = {str(place): member for place, member in enumerate(declaration.members, 1)}
    if parts.keys() != members.keys():
        raise _BadValue(f"must be a tuple of {len(members)}, but has members {listing(parts)}")
    return {key: _convert(parts[key], member, depth + 1) for key, member in members.items()}


def _holds_tuples(value: Any, depth: int) -> bool:
    for _ in range(MAX_DEPTH):
        if not (isinstance(value, list) and value):
            break
        value = value[0]
    return isinstance(value, Mapping) or (depth > 0 and isinstance(value, tuple))


def _numbers(value: Any) -> AnyArray:
    inner: Any = value
    count = 1
    for depth in range(MAX_DEPTH + 1):
        if not (isinstance(inner, list | tuple | range) and inner):
            break
        count *= len(inner)
        inner = inner[0]
        if depth == MAX_DEPTH:
            raise _BadValue(f"is nested more than {MAX_DEPTH} deep")
    if count * (inner.size if isinstance(inner, np.ndarray) else 1) > _MAX_ELEMENTS:
        raise _BadValue(f"has more than the limit of {_MAX_ELEMENTS:,} values")
    if np.ma.is_masked(value):
        raise _BadValue("has masked values, and Stan has no missing values")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise _BadValue("is ragged: its rows differ in length") from None
    if array.dtype.kind in "biufc":
        return array if array.dtype.kind == "c" else array.astype(float, copy=False)
    if array.dtype.kind in "mM":
        raise _BadValue("holds dates or times; turn them into numbers")
    array = np.array(value, dtype=object)
    if array.dtype == object and array.size and all(np.ndim(item) for item in array.flat):
        return _numbers(array.tolist())  # such as a column that holds lists
    bad = ~np.vectorize(_is_number, otypes=[bool])(array)
    if bad.any():
        raise _BadValue(f"must hold numbers, but has {first_of(array, bad)}")
    try:
        return array.astype(float)
    except OverflowError:
        raise _BadValue("holds a number that is too large") from None


def _is_number(item: Any) -> bool:
    if isinstance(item, str):
        return bool(_NOT_FINITE.fullmatch(item))
    return hasattr(item, "__float__") and not isinstance(item, bytes) and np.ndim(item) == 0


def first_of(array: AnyArray, bad: AnyArray) -> str:
    """The first value that is `bad`, and its position."""
    index = np.unravel_index(np.argmax(bad), bad.shape)
    item = array[index]
    shown = (
        "a missing value (null or NA)"
        if item is None
        else repr(getattr(item, "item", lambda: item)())
    )
    return shown[:60] + (f" at [{','.join(str(i + 1) for i in index)}]" if index else "")
