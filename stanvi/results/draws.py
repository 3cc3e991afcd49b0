"""What all results have in common: draws, and ways to look at them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import stanio

from stanvi._typing import AnyArray
from stanvi.refine.mixing import mixing
from stanvi.results.table import Table

if TYPE_CHECKING:
    import pandas as pd

Names = str | Sequence[str] | Mapping[str, str]


class Draws:
    def __init__(self, table: Table, statistics: Mapping[str, AnyArray]) -> None:
        self._table, self._statistics = table, dict(statistics)

    def stan_variable(self, name: str) -> AnyArray:
        """One variable's draws, with shape (draws, ...its declared shape)."""
        table = self._table
        positions = table.positions([name])
        values = table.values[:, positions]
        if not positions:
            return values
        header = ",".join(table.columns[position] for position in positions)
        variable = stanio.parse_header(header)[name]
        if not len(values):
            return np.empty((0, *variable.dimensions))
        return np.asarray(variable.extract_reshape(values))

    def stan_variables(self) -> dict[str, AnyArray]:
        """Every parameter, transformed parameter and generated quantity, by name."""
        return {name: self.stan_variable(name) for name in self._table.variables}

    def summary(self, variables: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each element: mean, sd, skew and the 5%, 50% and 95% quantiles."""
        return self._summary(variables, with_mixing=False)

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: Names | bool | None = None,
        posterior_predictive: Names | None = None,
        observed_data: Mapping[str, Any] | None = None,
    ) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x.

        The arguments are those of ``arviz.from_cmdstanpy``. A variable called ``log_lik`` is
        taken as the log likelihood unless `log_likelihood` says otherwise. A mapping gives the
        new name first: ``{"y": "log_lik"}``.
        """
        from stanvi.results.export import Layout, to_container, to_groups

        layout = Layout(
            coords or {}, dims or {}, log_likelihood, posterior_predictive, observed_data
        )
        return to_container(to_groups(self._table, self._statistics, self._attributes(), layout))

    def _summary(self, variables: str | Sequence[str] | None, with_mixing: bool) -> "pd.DataFrame":
        from stanvi.results.summary import summarize

        table = self._table if variables is None else self._table.select(variables)
        frame = summarize(table, str(self), self._attributes())
        if with_mixing:
            frame["r_hat"], frame["ess_bulk"] = mixing(table.values, table.chains)
        return frame

    def _attributes(self) -> dict[str, str | float]:
        return {}
