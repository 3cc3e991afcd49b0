"""`compare`: fits against a reference."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from stanvi.errors import StanVIError, as_list, listing, one_of, warn
from stanvi.reference.measured import Measured
from stanvi.reference.report import findings, tables, write_report
from stanvi.reference.sources import Source, as_source
from stanvi.results.table import Table
from stanvi.stan.language.names import variable_of
from stanvi.support.text import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = ("moments", "densities", "pairs", "elbo")
_PRINTED_ROWS = 20


class Comparison:
    """Made by `stanvi.compare`. Errors are in the reference's standard deviations.

    Attributes
    ----------
    table
        A row for each parameter or, with several fits, for each fit and parameter. Its
        ``error`` is the Wasserstein distance, and its ``mean_error`` the shift of the mean.
    overall
        A row for each fit, and one for the reference: errors, noise floor and cost.
    worst_error, mean_error, correlation_error, noise_floor
        Those of the first fit. This `mean_error` is the average of the errors.
    warnings
        What is wrong with the reference, and which variables didn't match.
    """

    def __init__(self, measured: Measured) -> None:
        self._measured, self.warnings = measured, measured.warnings
        self.table: pd.DataFrame = measured.table
        self.overall: pd.DataFrame = measured.overall
        self.worst_error: float = measured.first["worst_error"]
        self.mean_error: float = measured.first["mean_error"]
        self.correlation_error: float = measured.first["correlation_error"]
        self.noise_floor: float = measured.first["noise_floor"]

    def plot(self, kind: str = "moments", variables: str | Sequence[str] | None = None) -> "Figure":
        """``"moments"``, ``"densities"``, ``"pairs"`` or ``"elbo"``.

        `variables` takes names or elements, such as ``"theta[2]"``. Without it, densities and pairs
        show the short variables, such as coefficients and scales, and any that are off by more than
        noise.
        """
        from stanvi.reference.plots import draw_plot  # Matplotlib is slow to import

        return draw_plot(self._measured, one_of("kind", kind, PLOTS), variables)

    def save_html(self, path: PathLike) -> None:
        """Writes the tables and plots as one page that needs no other file."""
        write_report(self._measured, path)

    def __repr__(self) -> str:
        title, rows = self._measured.rows_text(_PRINTED_ROWS)
        parts = [f"{title}:", rows.drop(columns=["Sd", "Ref. sd"]).to_string(), ""]
        parts += [self._measured.overall_text().to_string()]
        return "\n".join([*parts, *(f"Warning: {note}" for note in self.warnings)])

    def _repr_html_(self) -> str:
        return findings(self._measured) + "".join(tables(self._measured, _PRINTED_ROWS, "h4"))


def compare(
    fits: Any, reference: Any, *, variables: str | Sequence[str] | None = None
) -> Comparison:
    """Measures one fit or several against a reference.

    Parameters
    ----------
    fits
        One, a list, or a dict that labels them. Anything that can be a reference can be a fit, and
        so can CmdStanPy's ADVI, Pathfinder and Laplace results.
    reference
        A result of `nuts` or CmdStanPy; ArviZ data or its netCDF file; CmdStan's CSV files (a list,
        a folder or a pattern); or posteriordb's zipped draws.
    variables
        Which to compare. By default the parameters block, or, where the reference lacks some of
        that, whatever both sides have.
    """
    truth = as_source(reference)
    sources = _labelled(fits)
    if truth.label in {source.label for source in sources}:
        truth = replace(truth, label=f"{truth.label} (reference)")
    for source in (*sources, truth):
        if len(source.table.values) < 2:
            raise StanVIError(f"{source.label} has too few draws to compare")
    columns, notes = _shared_columns(sources, truth, variables)
    result = Comparison(
        Measured([_only(s, columns) for s in sources], _only(truth, columns), notes)
    )
    for note in result.warnings:
        warn(note)
    return result


def _labelled(fits: Any) -> list[Source]:
    if isinstance(fits, Mapping) and not hasattr(fits, "posterior"):
        sources = [replace(as_source(fit), label=str(label)) for label, fit in fits.items()]
    else:
        several = isinstance(fits, list | tuple) and not (
            fits and all(isinstance(f, str | os.PathLike) and str(f).endswith(".csv") for f in fits)
        )
        sources = [as_source(fit) for fit in (fits if several else [fits])]
    if not sources:
        raise StanVIError("there is no fit to compare")
    counts = Counter(source.label for source in sources)
    return [
        replace(source, label=f"{source.label} {n}") if counts[source.label] > 1 else source
        for n, source in enumerate(sources, start=1)
    ]


def _shared_columns(
    fits: list[Source], reference: Source, variables: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    sources, notes = [*fits, reference], []
    shapes = [
        {n: {s.table.columns[i] for i in at} for n, at in s.table.variables.items() if at}
        for s in sources
    ]
    names = list(dict.fromkeys(name for shape in shapes for name in shape))
    everywhere = [name for name in names if all(name in shape for shape in shapes)]
    matched = [name for name in everywhere if all(s[name] == shapes[0][name] for s in shapes)]
    if differing := [name for name in everywhere if name not in matched]:
        notes.append(f"Not compared, because their sizes differ: {listing(differing)}.")
    parameters = next((s.table.parameters for s in sources if s.table.parameters), None)
    if variables is not None:
        wanted = as_list(variables)
        if unknown := [name for name in wanted if name not in matched]:
            raise StanVIError(
                f"{listing(unknown)} can't be compared; both sides have {listing(matched, 20)}"
            )
    else:
        wanted = list(parameters) if parameters and set(parameters) <= set(matched) else matched
        for source, shape in zip(sources, shapes, strict=True):
            # A reference may leave out derived quantities, but what it has, a fit should have too.
            expected = [*(parameters or names), *(shapes[-1] if source is not reference else ())]
            if absent := [n for n in dict.fromkeys(expected) if n not in shape and n in names]:
                notes.append(f"Not compared, because {source.label} lacks them: {listing(absent)}.")
    chosen = set(wanted)
    columns = [column for column in fits[0].table.columns if variable_of(column) in chosen]
    if not columns:
        held = "; ".join(
            f"{s.label} has {listing(shape)}" for s, shape in zip(sources, shapes, strict=True)
        )
        raise StanVIError(f"no variable has the same name and size on both sides: {held}")
    return columns, notes


def _only(source: Source, columns: list[str]) -> Source:
    place = {column: position for position, column in enumerate(source.table.columns)}
    values = source.table.values[:, [place[column] for column in columns]]
    return replace(source, table=Table(columns, values, source.table.chains))
