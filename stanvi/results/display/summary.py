"""The summary table, and which of its rows are shown."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stanvi.errors import StanVIError, listing
from stanvi.refine.mixing import mixing
from stanvi.results.display.numbers import as_text
from stanvi.results.display.precision import COLUMNS, precision
from stanvi.results.measures import moments, quantiles
from stanvi.results.records import Account, Record
from stanvi.results.statistics import table_for
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Variables
from stanvi.support.html import banner, paragraph

_COLUMNS_AT_ONCE = 256
_MOST_ROWS, _FEW = 60, 10  # to show; and of each variable, where there are more
_WIDTH, _SPARE = 80, ("skew", "mcse_sd")  # of a terminal; and the columns that give way to it


class Summary(pd.DataFrame):
    """A DataFrame that is shown with the result's verdict, so the two are never seen apart."""

    def __repr__(self) -> str:
        rows, hidden = self._shown()
        spare = [name for name in _SPARE if name in rows] if "mcse_mean" in rows else []
        if spare and max(map(len, rows.to_string().split("\n"))) > _WIDTH:
            rows = rows.drop(columns=spare)
            hidden.append(f"The table also holds {' and '.join(spare)}.")
        return "\n".join([rows.to_string(), *hidden, "", self.attrs.get("note", "")])

    def _repr_html_(self) -> str:
        (rows, hidden), (lines, verdict, message) = (
            self._shown(),
            self.attrs.get("account", Account([])),
        )
        return (
            (banner(verdict, message) if verdict else "")
            + rows.to_html()
            + paragraph([*hidden, *lines])
        )

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """A long table shows its parameters, and of the rest only the short variables."""
        rows, hidden = pd.DataFrame(self), list[str]()
        names = pd.Series([variable_of(str(label)) for label in rows.index], dtype=object)
        if len(rows) > _MOST_ROWS:
            sizes, leading = (
                names.map(names.value_counts()),
                names.isin(self.attrs.get("leading", ())),
            )
            most = _MOST_ROWS if leading.sum() <= _MOST_ROWS else _FEW
            shown = (names.groupby(names).cumcount() < most) & (leading | (sizes <= _FEW))
            left = names[~shown].value_counts(sort=False).items()
            rows, text = (
                rows[shown.to_numpy()],
                listing(f"{count:,} of {name}" for name, count in left),
            )
            hidden = [f"Not shown: {text}. The table holds every row."] * bool(text)
        return as_text(rows, "sd"), hidden


def summarize(record: Record, variables: Variables, percentiles: Sequence[float]) -> pd.DataFrame:
    table = table_for(record, variables)
    levels = _checked(percentiles)
    rows = np.full((len(table.columns), 3 + len(levels)), np.nan)
    for start in range(0, len(rows) if len(table.values) else 0, _COLUMNS_AT_ONCE):
        block = table.values[:, start : start + _COLUMNS_AT_ONCE]
        rows[start : start + _COLUMNS_AT_ONCE] = np.transpose(
            [*moments(block), *quantiles(block, np.array(levels) / 100)]
        )
    columns = ["mean", "sd", "skew", *(f"{level:g}%" for level in levels)]
    frame = Summary(rows, index=table.labels, columns=columns)
    if record.has_chains:
        frame["r_hat"], frame["ess_bulk"] = mixing(table.values, table.chains)
        frame[list(COLUMNS)] = precision(table.values, table.chains).T
    leading = [name for name in table.parameters or () if name in table.variables]
    frame.attrs = record.attributes() | {"note": str(record.account()), "account": record.account()}
    frame.attrs["leading"] = leading if variables is None and leading else list(table.variables)
    return frame


def _checked(percentiles: Any) -> list[float]:
    levels = list(percentiles) if isinstance(percentiles, Iterable) else [percentiles]
    if not all(isinstance(level, Real) and 0 <= float(level) <= 100 for level in levels):
        raise StanVIError(f"percentiles must be numbers from 0 to 100, not {percentiles!r}")
    return list(dict.fromkeys(map(float, levels)))
