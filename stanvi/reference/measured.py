"""The figures of a comparison, and how they are put in words and tables."""

from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.reference.sources import Source
from stanvi.refine.mixing import mixing
from stanvi.results.display.summary import format_number
from stanvi.results.measures import correlation_errors, marginal_errors, noise_floor
from stanvi.stan.language.names import bracketed

_MAX_R_HAT, _MIN_EFFECTIVE = 1.05, 100
_OVERALL = {
    "verdict": "Verdict",
    "worst_error": "Largest error",
    "worst_parameter": "Parameter with it",
    "mean_error": "Average error",
    "noise_floor": "Largest error from noise alone",
    "correlation_error": "Largest error of a correlation",
    "correlation_rmse": "Typical error of a correlation",
    "draws": "Draws",
    "gradient_evaluations": "Gradients",
    "seconds": "Seconds",
}
_EACH = {
    "error": "Error",
    "mean_error": "Shift",
    "sd_ratio": "Sd ratio",
    "mean": "Mean",
    "reference_mean": "Ref. mean",
    "sd": "Sd",
    "reference_sd": "Ref. sd",
    "skew": "Skew",
    "reference_skew": "Ref. skew",
}


class Measured:
    def __init__(self, fits: list[Source], reference: Source, notes: list[str]) -> None:
        """Every source has the same columns."""
        self.fits, self.reference, truth = fits, reference, reference.table
        r_hat, sizes = mixing(truth.values, truth.chains)
        self.warnings = notes + _reference_problems(reference, r_hat, sizes)
        index = pd.Index(truth.labels, name="parameter")
        self.tables = {
            fit.label: pd.DataFrame(marginal_errors(fit.table.values, truth.values), index=index)
            for fit in fits
        }
        rows = {fit.label: self._overall(fit, sizes) | _cost(fit) for fit in fits}
        self.first = rows[fits[0].label]
        self.overall = pd.DataFrame.from_dict(
            rows | {reference.label: _cost(reference)}, orient="index"
        )
        alone = len(fits) == 1
        self.table = self.tables[fits[0].label] if alone else pd.concat(self.tables, names=["fit"])

    def finding(self, fit: Source) -> str:
        row = self.overall.loc[fit.label]
        return (
            f"Against {self.reference.label}, the largest error is {row['worst_error']:.2f} sd, in "
            f"{row['worst_parameter']}. Noise alone would give about {row['noise_floor']:.2f}."
        )

    def overall_text(self) -> pd.DataFrame:
        counts = self.overall[["draws", "gradient_evaluations"]].map("{:,.0f}".format)
        cells = self.overall.assign(**counts.replace("nan", ""))[list(_OVERALL)]
        return cells.rename(columns=_OVERALL).T.map(
            lambda c: c if isinstance(c, str) else format_number(c)
        )

    def rows_text(self, most: int) -> tuple[str, pd.DataFrame]:
        """A title, and the parameters' rows: of too many, those with the largest errors."""
        table, title = self.table, "Every parameter"
        if len(table) > most:
            table, title = (
                table.nlargest(most, "error"),
                f"The {most} largest errors of {len(table):,}",
            )
        rows = table[list(_EACH)].rename(columns=_EACH).map(format_number)
        return title, rows.rename_axis(index=[None] * rows.index.nlevels)

    def _overall(self, fit: Source, sizes: Array) -> dict[str, Any]:
        errors = self.tables[fit.label]["error"]
        largest, typical = correlation_errors(fit.table.values, self.reference.table.values)
        return {
            "worst_error": float(errors.max()),
            "worst_parameter": errors.fillna(-1).idxmax(),
            "mean_error": float(errors.mean()),
            "noise_floor": noise_floor(sizes, len(fit.table.values)),
            "correlation_error": largest,
            "correlation_rmse": typical,
            "verdict": fit.verdict,
        }


def _cost(source: Source) -> dict[str, Any]:
    return {
        "draws": len(source.table.values),
        "gradient_evaluations": source.gradient_evaluations,
        "seconds": source.seconds,
    }


def _reference_problems(reference: Source, r_hat: Array, sizes: Array) -> list[str]:
    problems, columns = [], reference.table.columns
    if (r_hat > _MAX_R_HAT).any():
        worst = int(np.nanargmax(r_hat))
        problems.append(f"R-hat is {r_hat[worst]:.2f} for {bracketed(columns[worst])}")
    if (sizes < _MIN_EFFECTIVE).any():
        worst = int(np.nanargmin(sizes))
        problems.append(f"the effective size is {sizes[worst]:.0f} for {bracketed(columns[worst])}")
    if reference.divergences:
        problems.append(f"it has {reference.divergences} divergent transitions")
    advice = "Run it for longer, or with a higher adapt_delta."
    return (
        [f"The reference may itself be wrong: {'; '.join(problems)}. {advice}"] if problems else []
    )
