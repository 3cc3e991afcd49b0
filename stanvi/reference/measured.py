"""The figures of a comparison, and how they are put in words and tables."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.reference.sources import Source
from stanvi.refine.mixing import mixing
from stanvi.results.display.numbers import as_text, format_number
from stanvi.results.measures import correlation_errors, marginal_errors, noise_floor
from stanvi.stan.language.names import bracketed, variable_of

_MAX_R_HAT, _MIN_EFFECTIVE = 1.05, 100
# The worst error in sds that each verdict allows, and the multiple of the noise that is no chance.
_ALLOWED, _BEYOND_NOISE = {"good": 0.2, "approximate": 0.55, "unreliable": np.inf}, 1.5
_OVERALL = {
    "verdict": "Verdict before comparing",
    "worst_error": "Largest error",
    "worst_parameter": "Parameter with it",
    "mean_error": "Average error",
    "noise_floor": "Largest error from noise alone",
    "correlation_error": "Largest error of a correlation",
    "correlation_rmse": "Typical error of a correlation",
    "draws": "Draws",
    "gradient_evaluations": "Gradients",
    "density_evaluations": "Densities without a gradient",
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

    def noise_limit(self, fit: Source) -> float:
        """An error beyond this is the fit's own."""
        return _BEYOND_NOISE * float(np.nan_to_num(self.overall["noise_floor"][fit.label]))

    def verdict(self, fit: Source) -> str:
        """Its own, unless the reference shows it to be worse."""
        error, words = self.overall["worst_error"][fit.label], list(_ALLOWED)
        if fit.verdict not in words or not error > self.noise_limit(fit):
            return fit.verdict
        return next(word for word in words[words.index(fit.verdict) :] if error <= _ALLOWED[word])

    def finding(self, fit: Source) -> str:
        row, is_overruled = self.overall.loc[fit.label], self.verdict(fit) != fit.verdict
        return (
            f"Against {self.reference.label}, the largest error is {row['worst_error']:.2f} sd, in "
            f"{row['worst_parameter']}. Noise alone would give about {row['noise_floor']:.2f}."
        ) + " Its own diagnostics did not see an error this large." * is_overruled

    def telling(self, columns: list[int], most: int) -> list[int]:
        """So many to show. Up to half have the worst errors beyond the noise, in the first fit.
        The rest favour short variables, which are the coefficients and scales: the largest error
        of a thousand group effects is only the largest noise."""
        table, limit = self.tables[self.fits[0].label], self.noise_limit(self.fits[0])
        errors, varying = table["error"].fillna(-1).to_numpy(), table["reference_sd"].to_numpy() > 0
        worst = sorted([c for c in columns if varying[c]] or columns, key=lambda c: -errors[c])
        truth, seen, lateness = self.reference.table, Counter[str](), {}
        for column in worst:
            seen[name := variable_of(truth.columns[column])] += 1
            lateness[column] = seen[name] * len(truth.variables[name])
        wrong = [column for column in worst[: most // 2] if errors[column] > limit]
        return list(dict.fromkeys(wrong + sorted(worst, key=lambda c: (lateness[c], c))))[:most]

    def overall_text(self) -> pd.DataFrame:
        counts = self.overall[["draws", "gradient_evaluations", "density_evaluations"]].map(
            "{:,.0f}".format
        )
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
        rows = as_text(table[list(_EACH)], "reference_sd").rename(columns=_EACH)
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
        "density_evaluations": source.density_evaluations,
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
