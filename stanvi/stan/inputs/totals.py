"""Finds rows that sum up the others, and would be fitted as if they were data."""

import re

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.errors import StanVIError, warn
from stanvi.stan.inputs.cells import decimal_marks, is_number, number

_TOTAL = (
    r"(sub|grand |sous-)?tota(ls?|al|le|ux)|sum(me|ma|a)?|somm[ae]|(ins)?gesamt\w*|итого|всего"
    r"|[合总總小][计計]|합계|[Σ∑]"
)
_SUMMARY = r"mean|average|avg|median|overall|mittelwert|durchschnitt|moyenne|promedio|media"
_LABEL = re.compile(rf"(.* )?({_TOTAL}|{_SUMMARY})( .*|\W*)", re.IGNORECASE)
_BARE_LABEL = re.compile(rf"({_TOTAL}|{_SUMMARY})\W*(\(.*\))?", re.IGNORECASE)
_MOST_CHECKED = 20  # labelled rows


def check_labelled_totals(cells: pd.DataFrame, source: str) -> None:
    """A label is not proof, as Total is a company too: the numbers must agree for an error.

    `cells` has every column, whether it has a heading or not.
    """
    labels: dict[int, str] = {}
    for _, column in cells.items():
        words = [x for x in column.unique() if " " in x or not x[-1:].isdigit()]
        if found := [cell for cell in words if len(cell) < 60 and _LABEL.fullmatch(cell)]:
            labels |= {int(i): column.iloc[i] for i in np.flatnonzero(column.isin(found))}
    if not labels or len(cells) < 2:
        return
    values, last = _values(cells), len(cells) - 1
    if len(labels) == 1 and (position := min(labels)) in (0, last):
        others = np.delete(values, position, axis=0)
        if _sums_up(values[position], others, cells.iloc[position]):
            row = _naming(cells, position, labels, source)
            raise StanVIError(f"{row} sums up the other rows; remove it")
    start = 0
    for position in sorted(labels)[:_MOST_CHECKED]:
        label = labels[position]
        is_alone = list(labels.values()).count(label) == 1 and _BARE_LABEL.fullmatch(label)
        if is_alone or _sums_up(values[position], values[start:position], cells.iloc[position]):
            warn(
                f"{_naming(cells, position, labels, source)} seems to sum up other rows, and is "
                "read as data. If it isn't data, remove it."
            )
            return
        start = position + 1


def is_sum_of_the_rest(cells: pd.DataFrame) -> bool:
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


def _naming(cells: pd.DataFrame, position: int, labels: dict[int, str], source: str) -> str:
    return f"{source}, line {cells.index[position]}: the row {labels[position][:40]!r}"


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
