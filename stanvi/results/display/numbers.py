"""Numbers as text, to as many decimals as their spread makes meaningful."""

import math
from typing import Any

import numpy as np
import pandas as pd

_USUAL, _MOST, _HUGE = 3, 9, 1e9  # decimals; and the size beyond which an exponent is clearer
_FIXED = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 2} | dict.fromkeys(["skew", "reference_skew"], 2)
_FIXED |= dict.fromkeys(["error", "mean_error", "sd_ratio"], _USUAL)


def format_number(value: float, spread: float = 1.0, decimals: int | None = None) -> str:
    """With two figures of the `spread` at least, or of the value itself if that is a constant."""
    if np.isnan(value):
        return ""
    unit = spread if 0 < spread < math.inf else abs(value)
    if decimals is None:
        decimals = max(_USUAL, 1 - math.floor(math.log10(unit))) if 0 < unit < math.inf else _USUAL
        decimals = 0 if abs(value) >= 1000 and unit >= 1 else decimals
    if value and (abs(value) >= _HUGE or decimals > _MOST):
        return f"{value:.2e}"
    return f"{value:z,.{min(decimals, _MOST)}f}"


def as_text(table: pd.DataFrame, spread: str) -> pd.DataFrame:
    """A row's values share the decimals that its column `spread` calls for."""
    spreads = np.zeros(len(table))
    if list(table.columns).count(spread) == 1 and table[spread].dtype.kind == "f":
        spreads = table[spread].to_numpy()
        if "mean" in table:  # rounding alone spreads a correlation matrix's diagonal
            sizes = table["mean"].abs().to_numpy()
            spreads = np.where(spreads > 1e-12 * sizes, spreads, sizes)

    def texts(name: object, column: "pd.Series[Any]") -> list[str]:
        if column.dtype.kind != "f":
            return list(map(str, column))
        pairs = zip(column, spreads, strict=True)
        return [format_number(value, unit, _FIXED.get(str(name))) for value, unit in pairs]

    return pd.DataFrame({name: texts(name, column) for name, column in table.items()}, table.index)
