"""A result's modes, as a table and as marks on its plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stanvi.diagnose.modes.masses import MOST_SHOWN
from stanvi.results.records import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def table_of_modes(record: Record) -> pd.DataFrame:
    rows = [(m.mass, m.mass_se, m.copies, m.center) for m in record.modes]
    if not rows:
        table = record.table.only_parameters()
        values = table.values[:, :MOST_SHOWN]
        medians = np.median(values, axis=0) if len(values) else np.zeros(0)
        rows = [(1.0, 0.0, 1, dict(zip(table.labels, medians, strict=False)))]
    frame = pd.DataFrame([row[:3] for row in rows], columns=["mass", "mass_se", "copies"])
    if record.may_lack_modes:
        frame[["mass", "mass_se"]] = np.nan
    # A parameter may itself be called mass.
    centers = pd.DataFrame([row[3] for row in rows])
    centers = centers.rename(columns={name: f"{name}_" for name in frame.columns})
    index = pd.RangeIndex(1, len(rows) + 1, name="mode")
    return pd.concat([frame, centers], axis=1).set_index(index)


def mark_modes(axes: "Axes", record: Record, label: str) -> None:
    """By their numbers in the table."""
    for number, mode in enumerate(record.modes if len(record.modes) > 1 else (), start=1):
        if label in mode.center:
            place, frame = mode.center[label], axes.get_xaxis_transform()
            axes.axvline(place, color="0.5", linestyle=":", linewidth=0.8)
            axes.text(place, 0.92, f" {number}", transform=frame, size=8, clip_on=True)


def masses_in_words(record: Record) -> str:
    if len(record.modes) < 2:
        return ""
    masses = (f"{n}: {m.mass:.2f} ± {m.mass_se:.3f}" for n, m in enumerate(record.modes, start=1))
    return "Masses of the modes. " + ",  ".join(list(masses)[:6])
