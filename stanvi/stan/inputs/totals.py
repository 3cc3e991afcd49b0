"""Finds rows that sum up the others, and would be fitted as if they were data."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError, warn
from stanvi.stan.inputs.cells import decimal_marks, is_number, number

_TOTAL = (
    r"(sub|grand |sous-)?tota(ls?|al|le|ux)|sum(me|ma|a)?|somm[ae]|(ins)?gesamt\w*|итого|всего"
    r"|[合总總小][计計]|합계|[Σ∑]"
)
_SUMMARY = r"mean|average|avg|median|overall|mittelwert|durchschnitt|moyenne|promedio|media"
_LABEL = re.compile(rf"(.* )?({_TOTAL}|{_SUMMARY})( .*|\W*)", re.IGNORECASE)
_BARE_LABEL = re.compile(rf"({_TOTAL}|{_SUMMARY})\W*(\(.*\))?", re.IGNORECASE)
_NUMERIC = "iuf"  # NumPy's kinds
_MOST_CHECKED = 20  # labelled rows


def check_labelled_totals(cells: pd.DataFrame, place: str) -> None:
    """A label is not proof, as Total is a company too: the numbers must agree for an error.

    `cells` has every column, whether it has a heading or not. `place` leads up to a row's
    number in a message.
    """
    labels: dict[int, str] = {}
    for _, column in cells.items():
        if found := _labels_among(column.unique()):
            labels |= {int(i): column.iloc[i] for i in np.flatnonzero(column.isin(found))}
    if not labels or len(cells) < 2:
        return
    values, last = _values(cells), len(cells) - 1
    if len(labels) == 1 and (position := min(labels)) in (0, last):
        others = np.delete(values, position, axis=0)
        if _sums_up(values[position], others, cells.iloc[position]):
            row = _naming(cells, position, labels, place)
            raise StanVIError(f"{row} sums up the other rows; remove it")
    start = 0
    for position in sorted(labels)[:_MOST_CHECKED]:
        label = labels[position]
        is_alone = list(labels.values()).count(label) == 1 and _BARE_LABEL.fullmatch(label)
        if is_alone or _sums_up(values[position], values[start:position], cells.iloc[position]):
            warn(
                f"{_naming(cells, position, labels, place)} seems to sum up other rows, and is "
                "read as data. If it isn't data, remove it."
            )
            return
        start = position + 1


def check_last_row(cells: pd.DataFrame, place: str) -> None:
    if _is_sum_of_the_rest(cells):
        warn(
            f"{place} {cells.index[-1]}: the last row is the sum of the others, and is read as "
            "data. If it isn't data, remove it."
        )


def check_frame(frame: Any, source: str) -> None:
    """Of a DataFrame of pandas or of polars. Its labels may be in its index, as margins are."""
    index = frame.index if isinstance(frame, pd.DataFrame) else None
    levels = [index.get_level_values(k) for k in range(index.nlevels)] if index is not None else []
    levels = [level for level in levels if level.dtype.kind not in _NUMERIC]
    given = (np.asarray(own) for own in (*levels, *(frame[name] for name in frame.columns)))
    columns = [own for own in given if own.ndim == 1 and own.dtype.kind in f"{_NUMERIC}OU"]
    # Writing a large table out as text is slow, so it is done only where it may show something.
    if columns and len(columns[0]) > 1 and may_have_totals(columns):
        cells = pd.DataFrame({k: list(map(_cell, own.tolist())) for k, own in enumerate(columns)})
        cells = cells.astype(object).set_axis(range(1, len(cells) + 1))
        check_labelled_totals(cells, f"{source}, row")
        check_last_row(cells, f"{source}, row")


def may_have_totals(columns: list[AnyArray]) -> bool:
    """The function returns False where it is quickly seen that no row sums up the others."""
    labelled = (column for column in columns if column.dtype.kind in "OU")
    words = {cell for column in labelled for cell in column if isinstance(cell, str)}
    numbers = [c for c in columns if c.dtype.kind in _NUMERIC and np.isfinite(c[-1])]
    with np.errstate(all="ignore"):  # a column may hold infinities of both signs
        are_sums = [np.isclose(np.nansum(c[:-1]), c[-1], rtol=1e-6, atol=0) for c in numbers]
    return bool(_labels_among(words) or (numbers and all(are_sums)))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.12g}"
    return str(value) if isinstance(value, str | int) else ""


def _labels_among(cells: Iterable[str]) -> list[str]:
    words = (cell for cell in cells if " " in cell or not cell[-1:].isdigit())
    return [cell for cell in words if len(cell) < 60 and _LABEL.fullmatch(cell)]


def _is_sum_of_the_rest(cells: pd.DataFrame) -> bool:
    """Of the last row, in every column that it has a number in, and too exactly for chance."""
    if len(cells) < 3:
        return False
    numeric = cells.loc[:, [is_number(cell) for cell in cells.iloc[-1]]]
    evidence = 0
    for position in range(numeric.shape[1]):
        *others, total = _values(numeric.iloc[:, [position]])[:, 0]
        if not np.isclose(np.nansum(others), total, rtol=1e-6, atol=0):
            return False
        if np.count_nonzero(others) > 1 and total:
            evidence += len(re.sub(r"\D", "", numeric.iat[-1, position]).strip("0"))
    return evidence >= 3  # digits that agree


def _naming(cells: pd.DataFrame, position: int, labels: dict[int, str], place: str) -> str:
    return f"{place} {cells.index[position]}: the row {labels[position][:40]!r}"


def _values(cells: pd.DataFrame) -> Array:
    """With NaN for what is no number."""
    mark = "," if decimal_marks(pd.unique(cells.to_numpy().ravel())) == {","} else "."
    return np.array(cells.map(lambda cell: number(cell, mark)), dtype=float)


def _sums_up(row: Array, others: Array, written: pd.Series) -> bool:
    """Whether half its numbers are their columns' sums or means, to the digits that it shows."""
    counts = np.isfinite(others).sum(axis=0)
    used = np.isfinite(row) & (counts > 1)
    decimals = np.array([len(re.sub(r".*[.,]|^[^.,]*$", "", cell)) for cell in written])
    rounding = np.minimum(0.51 * 10.0**-decimals, 0.005 * np.abs(row))
    sums = np.where(np.isfinite(others), others, 0).sum(axis=0)
    agrees = (np.abs(row - sums) <= rounding) | (np.abs(row - sums / counts.clip(1)) <= rounding)
    return bool(used.any() and agrees[used].mean() >= 0.5)
