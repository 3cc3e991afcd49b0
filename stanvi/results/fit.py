"""The result of a variational fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import stanvi
from stanvi._typing import AnyArray
from stanvi.diagnose.diagnostics import Diagnostics
from stanvi.errors import StanVIError, listing, warn, whole_number
from stanvi.family.approximation import Approximation
from stanvi.family.member import Member
from stanvi.optimize.weights import psis
from stanvi.results.drawing import draw, plan_table
from stanvi.results.draws import Draws
from stanvi.results.table import Table
from stanvi.stan.engines.printing import limited_prints
from stanvi.stan.language.names import as_declared, bracketed
from stanvi.stan.model import Model, from_recipe
from stanvi.stan.recipe import Recipe
from stanvi.stan.threads import ThreadedTarget
from stanvi.support.seeds import generator_for
from stanvi.support.text import PathLike

_FEWEST_EFFECTIVE = 100


@dataclass(frozen=True)
class FitInfo:
    """What was fitted, with every automatic choice as it was made."""

    model: str
    engine: str
    optimizer: str
    copula: str
    transform: tuple[str, ...]
    rank: int | str
    drivers: tuple[str, ...]
    seed: int
    resampled: bool = False
    links: int = 0


@dataclass(frozen=True)
class Origin:
    """The model behind a fit. The live one doesn't outlast the process; its recipe does."""

    coordinates: Sequence[str]
    recipe: Recipe | None
    live: Model | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coordinates, self.recipe)

    def model(self, given: Model | None = None) -> Model:
        model = given or self.live or (self.recipe and from_recipe(self.recipe))
        if not isinstance(model, Model):
            raise StanVIError(
                "this fit doesn't hold its Stan program, so it needs the stanvi.Model"
            )
        if list(model._backend.coordinates) != list(self.coordinates):
            raise StanVIError("that model's parameters are not those of this fit")
        return model


class Fit(Draws):
    """Independent draws from a fitted approximation, with the approximation and its diagnostics.

    Made by `stanvi.fit` and `stanvi.load`.
    """

    def __init__(
        self,
        table: Table,
        statistics: Mapping[str, AnyArray],
        member: Member,
        diagnostics: Diagnostics,
        info: FitInfo,
        origin: Origin,
    ) -> None:
        super().__init__(table, statistics)
        self._member, self._origin = member, origin
        self.approximation = Approximation(member)
        self.diagnostics = diagnostics
        self.info = info

    def redraw(
        self,
        draws: int = 4000,
        *,
        seed: int | None = None,
        variables: str | Sequence[str] | None = None,
        model: Model | None = None,
    ) -> "Fit":
        """The same fit, with new draws. `model` is needed only if it had no Stan source."""
        model, count = self._origin.model(model), whole_number("draws", draws, 1)
        table = plan_table(model, count, variables)
        target = ThreadedTarget(model._backend, 1)
        with closing(target), limited_prints(), np.errstate(all="ignore"):
            sample = draw(model, target, self._member, table, count, generator_for(seed))
        for note in sample.notes:
            warn(note)
        statistics = {"log_p": sample.log_p[:count], "log_q": sample.log_q[:count]}
        return self._with(sample.table, statistics, resampled=False)

    def resample(self, draws: int | None = None, *, seed: int | None = None) -> "Fit":
        """The fit with its draws chosen by Pareto-smoothed importance resampling.

        Where the weights can't be trusted, it warns and chooses among the draws evenly instead.
        """
        if self.info.resampled:
            raise StanVIError("these draws are already resampled; resample the original fit")
        rng, available = generator_for(seed), len(self._table.values)
        count = available if draws is None else whole_number("draws", draws, 1)
        smoothed = psis.smooth(self._statistics["log_p"] - self._statistics["log_q"])
        size = smoothed.effective_size
        # A heavy tail does no harm while the weights that were seen are nearly equal.
        usable = size >= _FEWEST_EFFECTIVE and (
            smoothed.k <= psis.RELIABLE_K or size > available / 2
        )
        if usable:
            marks = (np.arange(count) + rng.random()) / count
            rows = np.minimum(np.searchsorted(np.cumsum(smoothed.weights), marks), available - 1)
            rows = rng.permutation(rows)
        else:
            warn(
                f"The draws were not resampled: with Pareto k = {smoothed.k:.2f} and an effective "
                f"size of {size:.0f} in {available}, the result would rest on a few of them."
            )
            rows = np.arange(min(count, available))
        table = replace(self._table, values=self._table.values[rows])
        return self._with(table, {k: v[rows] for k, v in self._statistics.items()}, usable)

    def refine(self, *, model: Model | None = None, **options: Any) -> "stanvi.Posterior":
        """Goes on from this fit as `stanvi.sample` would, and takes its options.

        `model` is needed only if the fit had no Stan source.
        """
        fit = self
        if model is not None:
            fit = copy(self)
            fit._origin = replace(self._origin, live=self._origin.model(model))
        return stanvi.sample(fit, **options)

    def create_inits(
        self, seed: int | None = None, chains: int = 4
    ) -> list[dict[str, Any]] | dict[str, Any]:
        """Draws of the parameters for CmdStanPy's ``inits=``: a dict for each chain, or for one."""
        count = whole_number("chains", chains, 1)
        names = self._table.parameters or ()
        source = self
        if count > len(self._table.values) or not set(names) <= set(self._table.variables):
            source = self.redraw(count, seed=seed, variables=names)
        rows = generator_for(seed).choice(len(source._table.values), count, replace=False)
        values = {name: source.stan_variable(name) for name in names}
        inits = [{name: draws[row] for name, draws in values.items()} for row in rows]
        return inits[0] if count == 1 else inits

    def save(self, path: PathLike) -> None:
        """Writes netCDF that `stanvi.load` and ArviZ both open. An old file is replaced whole."""
        from stanvi.results.storage import save

        save(self, path)

    def write_csv(self, path: PathLike) -> None:
        """Writes the draws as Stan CSV, which CmdStan's ``generate_quantities`` accepts."""
        from stanvi.results.stan_csv import write_csv

        write_csv(self, path)

    def __repr__(self) -> str:
        info, found = self.info, self.diagnostics
        rank = f"{info.rank} and {info.links:,} links" if info.links else info.rank
        ending = "converged" if found.converged else "not converged"
        return (
            f"{info.model}: {len(self._table.values)} {'resampled ' * info.resampled}draws from a "
            f"{info.copula} copula with {'+'.join(info.transform)} margins, rank {rank}\n"
            f"Drivers: {listing(self._declared_drivers()) or 'none'}\n"
            f"ELBO {found.elbo:.2f} +/- {found.elbo_se:.2f}, Pareto k {found.pareto_k:.2f}, "
            f"{ending} after {found.gradient_evaluations:,} gradients\n"
            f"Verdict: {found.verdict}. {found.message}"
        )

    def _declared_drivers(self) -> list[str]:
        coordinates = self._origin.coordinates
        names = dict(
            zip(
                map(bracketed, coordinates),
                as_declared(coordinates, self._table.columns),
                strict=True,
            )
        )
        return list(dict.fromkeys(names[driver] for driver in self.info.drivers))

    def _attributes(self) -> dict[str, str | float]:
        found = dataclasses.asdict(self.info) | dataclasses.asdict(self.diagnostics)
        found |= {
            "drivers": ", ".join(self.info.drivers),
            "transform": "+".join(self.info.transform),
        }
        found |= {"method": "variational", "seed": str(self.info.seed)}
        del found["elbo_trace"], found["seconds"]
        return {
            key: int(value) if isinstance(value, bool) else value for key, value in found.items()
        }

    def _with(self, table: Table, statistics: Mapping[str, AnyArray], resampled: bool) -> "Fit":
        info = replace(self.info, resampled=bool(resampled))
        return Fit(table, statistics, self._member, self.diagnostics, info, self._origin)
