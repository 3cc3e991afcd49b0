"""The paper's two data sets, from their publishers' files or from plain CSV."""

from typing import Any

import numpy as np
import pandas as pd

from stanvi.errors import StanVIError, listing
from stanvi.stan.inputs.text_table import TextTable
from stanvi.support.text import PathLike

_NOT_IN_THE_PAPER = ("alaska", "hawaii", "united states")
_CODES = {
    "POLYPHARMACY": 1,
    "GENDER": 1,
    "RACE": 2,
    "MHV4": 3,
    "INPTMHV3": 2,
}  # the largest of each


def read_polypharmacy(path: PathLike) -> dict[str, Any]:
    """The data of `mixed_logistic.stan`, from the POLYPHARM table of Hosmer, Lemeshow & Sturdivant.

    X holds an intercept, GENDER, RACE > 0, log(AGE / 10), MHV4 = 1, 2 and 3, and INPTMHV3 > 0.
    """
    table = TextTable(path)
    column = {
        name: table.numbers(table.find(name), complete=True) for name in ("ID", "AGE", *_CODES)
    }
    checks = {name: column[name].isin(range(most + 1)) for name, most in _CODES.items()}
    for name, valid in (checks | {"AGE": column["AGE"] > 0}).items():
        if not valid.all():
            expected = f"a code from 0 to {_CODES[name]}" if name in _CODES else "a positive number"
            line = valid.idxmin()
            raise StanVIError(
                f"{path}, line {line}: {name} is {column[name][line]:g}; expected {expected}"
            )
    design = np.column_stack(
        [
            np.ones(len(table.cells)),
            column["GENDER"],
            column["RACE"] > 0,
            np.log(column["AGE"] / 10),
            *(column["MHV4"] == level for level in (1, 2, 3)),
            column["INPTMHV3"] > 0,
        ]
    )
    subjects, subject = np.unique(column["ID"], return_inverse=True)
    sizes = {"N": len(design), "P": design.shape[1], "J": len(subjects)}
    return sizes | {"X": design, "subject": subject + 1, "y": column["POLYPHARMACY"].to_numpy(int)}


def read_inequality(path: PathLike) -> pd.DataFrame:
    """Yearly changes in the Gini coefficient, a column for each state, from Mark Frank's panel.

    As in the paper, Alaska, Hawaii and the national total are left out.
    """
    table = TextTable(path)
    states = table.cells[table.find("state")]
    table.cells = table.cells[~states.str.lower().isin(_NOT_IN_THE_PAPER)]
    panel = pd.DataFrame(
        {
            "year": table.numbers(table.find("year"), complete=True).astype(int),
            "state": table.cells[table.find("state")],
            "gini": table.numbers(table.find("gini")),
        }
    )
    for line, row in panel[panel.duplicated(["year", "state"])].iterrows():
        raise StanVIError(f"{path}, line {line}: {row['state']} has a second row for {row['year']}")
    levels = panel.pivot(index="year", columns="state", values="gini").dropna(how="all")
    if len(levels) < 2 or np.ptp(levels.index) > 1000:
        raise StanVIError(f"{path} needs Gini coefficients for a run of two or more years")
    levels = levels.reindex(range(levels.index.min(), levels.index.max() + 1))
    if gaps := [f"{levels.columns[j]} {levels.index[i]}" for i, j in np.argwhere(levels.isna())]:
        raise StanVIError(f"{path} has no Gini coefficient for {listing(gaps)}")
    return levels.diff().iloc[1:]
