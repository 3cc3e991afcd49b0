"""What all results have in common: draws, and ways to look at them."""

from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError, warn
from stanvi.results.quantities import recomputed
from stanvi.results.records import Record
from stanvi.results.saving.stan_csv import write_csv
from stanvi.stan.inputs.values import DataLike, Values
from stanvi.stan.model import Model, opened, wrapped
from stanvi.support.html import banner, paragraph
from stanvi.support.seeds import generator_for
from stanvi.support.text import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_Record = TypeVar("_Record", bound=Record)
Names = str | Sequence[str]


class Draws(Generic[_Record]):
    """What the results of `fit`, `sample` and `nuts` can all do."""

    # pandas, xarray and Matplotlib are slow to import, so each method imports its own module.

    def __init__(self, record: _Record) -> None:
        self._record = record

    @property
    def model(self) -> Model:
        """The `Model` behind these draws. That of a loaded result is built on first use."""
        return wrapped(self._record.outputs.model())

    def stan_variable(self, name: str) -> AnyArray:
        """One variable's draws, with shape (draws, ...its declared shape)."""
        return self._record.table.variable(name)

    def stan_variables(self) -> dict[str, AnyArray]:
        """Every parameter, transformed parameter and generated quantity, by name."""
        return {name: self.stan_variable(name) for name in self._record.table.variables}

    @property
    def modes(self) -> "pd.DataFrame":
        """A row for each separate mode that the draws cover, with the heaviest first.

        `mass` is its share of the posterior, and `mass_se` the standard error of that; both are NaN
        if there may be modes that were not weighed. `copies` counts it together with those that
        only relabel it or flip its signs, which are left out. The other columns are its medians of
        up to 100 parameters, beginning with those in which the modes differ most.
        """
        from stanvi.results.display.modes import table_of_modes  # pandas is slow to import

        return table_of_modes(self._record)

    def summary(
        self,
        variables: Names | None = None,
        *,
        percentiles: Sequence[float] = (5, 50, 95),
        vars: Names | None = None,
    ) -> "pd.DataFrame":
        """A row for each element, with its mean, sd, skew and percentiles.

        Draws from chains also get R-hat, the bulk and tail effective sizes, and the Monte Carlo
        errors of the mean and sd. A long table prints with the parameters first, but holds
        every row.

        Parameters
        ----------
        variables
            Names of variables or of single elements, such as ``"tau[1]"``. All, by default.
            ``"lp__"`` is the log density.
        percentiles
            From 0 to 100.
        vars
            CmdStanPy's name for `variables`, here and in `draws_pd` and `draws_xr`.
        """
        from stanvi.results.display.summary import summarize

        return summarize(self._record, _either(variables, vars), percentiles)

    def draws_pd(
        self, variables: Names | None = None, *, vars: Names | None = None
    ) -> "pd.DataFrame":
        """A row for each draw, and a column for each element, named as in ``theta[1]``.

        Without `variables`, the columns ``chain__``, ``iter__``, ``draw__`` and ``lp__`` come
        first, as in CmdStanPy. They can also be asked for by name.
        """
        from stanvi.results.export import to_frame

        return to_frame(self._record, _either(variables, vars))

    def draws_xr(
        self, variables: Names | None = None, *, vars: Names | None = None
    ) -> "xr.Dataset":
        """An xarray Dataset, in which each variable has the dimensions chain, draw and its own."""
        from stanvi.results.export import to_dataset

        return to_dataset(self._record, _either(variables, vars))

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: Names | Mapping[str, str] | bool | None = None,
        posterior_predictive: Names | Mapping[str, str] | None = None,
        predictions: Names | Mapping[str, str] | None = None,
        observed_data: Names | Mapping[str, Any] | None = None,
        constant_data: Names | Mapping[str, Any] | None = None,
        prior: "Draws[Any] | None" = None,
        prior_predictive: Names | Mapping[str, str] | None = None,
        log_prior: Names | bool = False,
    ) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x.

        Parameters
        ----------
        coords, dims
            The labels along each dimension, and the dimensions of each variable.
        log_likelihood, posterior_predictive, predictions
            The variables to move into those groups. A dict renames them, with the new name first:
            ``{"y": "y_rep"}``. One called ``log_lik`` is the log likelihood by default.
        observed_data, constant_data
            Names from the model's own data, or a dict of arrays.
        prior, prior_predictive
            A result that holds draws from the prior, and those of its variables that are
            predictions. By default they are the ones that `posterior_predictive` names.
        log_prior
            For power-scaling: the parameters whose priors to evaluate, or variables that hold a
            log prior. True means ``lprior`` if there is one, and otherwise every parameter whose
            prior depends on no other.
        """
        from stanvi.results.export import Layout, prior_groups, to_container, with_log_prior

        moved = {"posterior_predictive": posterior_predictive, "predictions": predictions}
        data = {"observed_data": observed_data, "constant_data": constant_data}
        layout = Layout(coords or {}, dims or {}, log_likelihood, moved, data)
        if not isinstance(prior, Draws) and (prior, prior_predictive) != (None, None):
            raise StanVIError("prior must be a result of stanvi's that holds draws from the prior")
        groups = with_log_prior(self._record, layout, log_prior)
        return to_container(
            groups | (prior_groups(prior._record, layout, prior_predictive) if prior else {})
        )

    def generate_quantities(
        self,
        data: DataLike = None,
        *,
        model: Model | PathLike | None = None,
        seed: int | None = None,
        variables: Names | None = None,
    ) -> Self:
        """The same draws of the parameters, with all else computed again. Nothing is fitted.

        Parameters
        ----------
        data
            All of the program's data, with new values where predictions are wanted. By default,
            those of `model` if it is a `Model`, and otherwise the original ones.
        model
            Another program with the same parameters. By default, the original one.
        seed
            For the random numbers in generated quantities.
        variables
            The variables to keep. All, by default.
        """
        own, rng = self._record.outputs, generator_for(seed)
        if model is None:
            loaded = own.model(variables=variables) if data is None else own.with_data(data)
        elif data is None and own.recipe and not isinstance(model, Model):
            loaded = opened(model, Values(own.recipe.data, "the original data"))
        else:
            loaded = opened(model, data)
        result = copy(self)
        result._record, notes = recomputed(self._record, loaded, variables, rng)
        for note in notes:
            warn(note)
        return result

    def plot(self, variables: Names | None = None) -> "Figure":
        """The ELBO at each step of the fit, and the marginals that are most in doubt.

        `variables` chooses other marginals, by the names of variables or of single elements.
        """
        from stanvi.results.display.overview import overview

        return overview(self._record, variables)

    def save(self, path: PathLike) -> None:
        """Writes netCDF that `stanvi.load` and ArviZ both open, with the program and data."""
        from stanvi.results.saving.storage import save

        save(self._record, path)

    def write_csv(self, path: PathLike) -> list[Path]:
        """Writes the draws as Stan CSV, and returns the files' paths.

        A folder gets a file for each chain, which CmdStanPy, ArviZ, ``stansummary``, cmdstanr,
        rstan and brms all read. A name with a suffix, such as ``"draws.csv"``, gets one file.
        """
        return write_csv(self._record, path)

    def __repr__(self) -> str:
        return str(self._record.account())

    def _repr_html_(self) -> str:
        lines, verdict, message = self._record.account()
        return (banner(verdict, message) if verdict else "") + paragraph(lines)


def _either(variables: Names | None, alias: Names | None) -> Names | None:
    if variables is not None and alias is not None:
        raise StanVIError("vars is another name for variables; give only one of them")
    return alias if variables is None else variables


def record_of(draws: Draws[_Record]) -> _Record:
    return draws._record


def by_chain(record: Record) -> dict[str, AnyArray]:
    return {name: own.reshape(record.table.chains, -1) for name, own in record.statistics.items()}


def source_of(model: Any, variables: Names | None) -> Any:
    """A result stands for the model that it is from."""
    return model._record.origin.model(variables=variables) if isinstance(model, Draws) else model
