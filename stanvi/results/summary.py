"""The summary table."""

import html
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.results.table import Table

_COLUMNS_AT_ONCE = 256


class Summary(pd.DataFrame):
    """A DataFrame that prints the fit's verdict under itself, so the two are never seen apart."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self.attrs.get('note', '')}"

    def _repr_html_(self) -> str:
        note = html.escape(self.attrs.get("note", ""))
        table = pd.DataFrame(self).to_html(max_rows=60)
        return f"{table}<pre style='white-space: pre-wrap'>{note}</pre>"


def summarize(table: Table, note: str, attributes: Mapping[str, str | float]) -> pd.DataFrame:
    rows = np.full((len(table.columns), 6), np.nan)
    for start in range(0, len(rows) if len(table.values) else 0, _COLUMNS_AT_ONCE):
        block = table.values[:, start : start + _COLUMNS_AT_ONCE]
        rows[start : start + _COLUMNS_AT_ONCE] = np.transpose(
            [*moments(block), *quantiles(block, np.array([0.05, 0.5, 0.95]))]
        )
    frame = Summary(rows, index=table.labels, columns=["mean", "sd", "skew", "5%", "50%", "95%"])
    frame.attrs = {**attributes, "note": note}
    return frame


def format_number(value: float) -> str:
    if np.isnan(value):
        return ""
    if abs(value) >= 1e9 or 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3f}"


def moments(values: Array) -> tuple[Array, Array, Array]:
    """Each column's mean, sd and skew, leaving out NaNs. A constant has no skew."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        constant = np.nanmax(values, axis=0) == np.nanmin(values, axis=0)
        standardized = (values - mean) / sd
        skew = np.nanmean(standardized * standardized * standardized, axis=0)
    return mean, np.where(constant, 0.0, sd), np.where(constant, 0.0, skew)


def quantiles(values: Array, levels: Array) -> Array:
    """As `numpy.nanquantile`, which is many times slower for many columns or levels."""
    ordered = np.sort(values, axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    position = levels[:, None] * last
    below = position.astype(int)
    low = np.take_along_axis(ordered, below, axis=0)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=0)
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (position - below) * (high - low))
