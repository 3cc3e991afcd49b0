"""The paper's regularised correlation matrix, for any table."""

import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stanvi._typing import Array
from stanvi.applications.bundled import model_path
from stanvi.applications.scores import normal_scores
from stanvi.errors import StanVIError, listing, one_of, warn
from stanvi.fitting import fit
from stanvi.posteriors import Fit, Posterior
from stanvi.sampling import sample
from stanvi.stan.inputs.text_table import TextTable
from stanvi.stan.model import Model
from stanvi.support.text import PathLike

_FEWEST_ROWS = 5
_MAX_COLUMNS = 300
_KINDS = {"spearman": "spearman", "copula": "Omega"}


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationFit:
    """Made by `stanvi.fit_correlation`.

    `kind` is ``"spearman"`` for rank correlations, or ``"copula"`` for the copula's own matrix Ω.
    """

    fit: Fit
    model: Model
    scores: pd.DataFrame  # the normal scores of the rows that were used
    posterior: Posterior | None = None  # with `exact=True`; the correlations are then from this

    def matrix(self, kind: str = "spearman") -> pd.DataFrame:
        """The posterior mean."""
        labels = self.scores.columns
        return pd.DataFrame(self._draws(kind).mean(axis=0), index=labels, columns=labels)

    def draws(self, first: Hashable, second: Hashable, kind: str = "spearman") -> Array:
        """Of the correlation between two columns."""
        labels = list(self.scores.columns)
        _check_columns((first, second), labels)
        return self._draws(kind)[:, labels.index(first), labels.index(second)]

    def summary(self, kind: str = "spearman") -> pd.DataFrame:
        """A row for each pair of columns."""
        labels = self.scores.columns
        frame = (self.posterior or self.fit).summary(_KINDS[one_of("kind", kind, _KINDS)])
        frame.index = pd.MultiIndex.from_product([labels, labels], names=["first", "second"])
        return frame[np.triu(np.ones((len(labels), len(labels)), dtype=bool), 1).ravel()]

    def __repr__(self) -> str:
        table, result = self.matrix().round(2), self.posterior or self.fit
        return f"Posterior mean Spearman correlations\n{table}\n\n{result}"

    def _draws(self, kind: str) -> Array:
        return (self.posterior or self.fit).stan_variable(_KINDS[one_of("kind", kind, _KINDS)])


def fit_correlation(
    table: pd.DataFrame | PathLike,
    *,
    columns: Sequence[Hashable] | None = None,
    exact: bool = False,
    **options: Any,
) -> CorrelationFit:
    """Posterior correlations between a table's columns, shrunk towards conditional independence.

    Margins are estimated by kernels and joined by a Gaussian copula, with a horseshoe prior on its
    partial correlations. Incomplete rows, and columns of text, are left out with a warning.

    Parameters
    ----------
    table
        A DataFrame, or a CSV or Excel file with a header.
    columns
        Which to use. By default, all that hold numbers.
    exact
        Whether to draw by exact chains, as `sample` does, and not from the variational fit.
    options
        Those of `fit`, or with `exact` those of `sample`.
    """
    scores = score_table(table, columns)
    data = {"N": len(scores), "r": scores.shape[1], "x": scores}
    model = Model(model_path("regularized_correlation"), data, engine=options.pop("engine", "auto"))
    if exact is False:
        return CorrelationFit(fit(model, **options), model, scores)
    posterior = sample(model, exact=exact, **options)
    return CorrelationFit(posterior.fit, model, scores, posterior)


def score_table(table: Any, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
    frame = _numeric_columns(table, columns)
    if not 2 <= frame.shape[1] <= _MAX_COLUMNS:
        raise StanVIError(
            f"correlations need from 2 to {_MAX_COLUMNS} columns of numbers, not {frame.shape[1]}"
        )
    if infinite := list(frame.columns[np.isinf(frame).any()]):
        raise StanVIError(f"column {listing(infinite)} has infinite values")
    complete = frame.dropna()
    gaps = frame.isna().sum().sort_values(ascending=False)
    where = listing(f"{name} ({count})" for name, count in gaps.items() if count)
    if len(complete) < max(_FEWEST_ROWS, frame.shape[1] + 1):
        raise StanVIError(
            f"{len(complete)} complete rows are too few for {frame.shape[1]} columns: the model "
            f"needs more rows than columns, and at least {_FEWEST_ROWS}. Choose some with columns="
            + (f". Values are missing in {where}" if where else "")
        )
    if where:
        warn(
            f"{len(frame) - len(complete)} of {len(frame)} rows were left out, "
            f"for missing values in {where}."
        )
    if constant := list(complete.columns[complete.nunique() == 1]):
        raise StanVIError(f"column {listing(constant)} is constant; leave it out with columns=")
    if np.allclose(frame.iloc[-1], frame.iloc[:-1].sum(), rtol=1e-4, atol=0):
        raise StanVIError("the last row is the total of the others; remove it")
    scores = complete.apply(lambda column: normal_scores(column.to_numpy()))
    for first, second in np.argwhere(np.triu(np.abs(scores.corr().to_numpy()) > 1 - 1e-9, 1)):
        raise StanVIError(
            f"columns {scores.columns[first]} and {scores.columns[second]} are the same but for "
            "their units; leave one out with columns="
        )
    return scores


def _check_columns(wanted: Sequence[Hashable], known: Collection[Hashable]) -> None:
    if unknown := [name for name in wanted if name not in known]:
        raise StanVIError(f"there is no column {listing(unknown)}; there are {listing(known, 20)}")


def _as_frame(table: Any) -> pd.DataFrame:
    """pandas would take another library's frame, such as polars', for an array with no names."""
    if isinstance(table, pd.DataFrame) or not hasattr(table, "columns"):
        return pd.DataFrame(table)
    names = getattr(table, "column_names", table.columns)
    return pd.DataFrame({name: np.asarray(table[name]) for name in names})


def _numeric_columns(table: Any, columns: Sequence[Hashable] | None) -> pd.DataFrame:
    file = TextTable(table) if isinstance(table, str | os.PathLike) else None
    try:
        frame = file.cells if file else _as_frame(table).infer_objects()
    except (ValueError, TypeError) as error:
        raise StanVIError(f"expected a DataFrame or the path of a table: {error}") from None
    if frame.columns.has_duplicates:
        raise StanVIError(
            f"the column name {listing(frame.columns[frame.columns.duplicated()])} is repeated"
        )
    wanted = list(frame.columns if columns is None else dict.fromkeys(columns))
    _check_columns(wanted, frame.columns)
    text = [
        n for n in wanted if (file.is_text(str(n)) if file else frame[n].dtype.kind not in "biuf")
    ]
    if text and columns is not None:
        raise StanVIError(f"column {listing(text)} does not hold numbers")
    if text:
        warn(f"Left out, as they don't hold numbers: {listing(text)}.")
    kept = [name for name in wanted if name not in text]
    return (
        pd.DataFrame({name: file.numbers(str(name)) for name in kept})
        if file
        else frame[kept].astype(float)
    )
