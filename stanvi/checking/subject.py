"""The result that is being checked, with what the checks need of it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError, listing
from stanvi.methods.executing import deadline_after, seconds_until, seen_through
from stanvi.methods.options import Options, check_timeout
from stanvi.methods.variational import run_fit
from stanvi.results.quantities import points_of, recomputed
from stanvi.results.records import FitRecord, Record
from stanvi.results.table import Table
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.tree import Tree
from stanvi.stan.loaded import Loaded, load
from stanvi.support.weights import psis
from stanvi.terms.holding_out import computing
from stanvi.terms.likelihood import Match, match
from stanvi.terms.rewriting import program_of, recipe_for

_FEWEST_DRAWS, _CHECKED_DRAWS = 100, 200
_FEWEST_EFFECTIVE = 100


class Subject:
    def __init__(self, record: Record, rng: np.random.Generator, timeout: Any = None) -> None:
        self.deadline = deadline_after(check_timeout(timeout))
        if record.predictor:
            raise StanVIError(
                "these draws were recomputed for other data or another program; check the original"
            )
        self.record, self.rng = record, rng
        self.model: Loaded = record.origin.model(variables=())
        if not self.model.dimension:
            raise StanVIError(f"{self.model.name} has no parameters, so it has no posterior")
        if (size := len(record.table.values)) < _FEWEST_DRAWS:
            raise StanVIError(f"this needs at least {_FEWEST_DRAWS} draws, and there are {size}")
        self.may_sample = not isinstance(record, FitRecord)  # a fit's checks stay variational

    def seed(self) -> int:
        return int(self.rng.integers(2**32))

    @cached_property
    def fit(self) -> FitRecord:
        """Its own, or for a run of NUTS one that begins at a draw."""
        options = Options(self.seed(), 1, inits=self.record, progress=False)
        if self.record.variational:
            return self.record.variational
        options = replace(options, timeout=seconds_until(self.deadline))
        return seen_through(run_fit, self.model, options)

    def points(self, most: int | None = None) -> Array:
        """The unconstrained draws, or so many of them, evenly spaced."""
        return points_of(self._thinned(most), self.model)

    def log_likelihood(self, name: str, most: int | None = None) -> Array:
        """With a first axis for the draws, as `points` has them."""
        program = program_of(self.model, "cross-validation")
        outputs = program.declared_in(*OUTPUT_BLOCKS[1:])
        if not isinstance(name, str) or name not in outputs:
            raise StanVIError(
                f"cross-validation needs each observation's log likelihood, and {program.label} "
                f"has no {name!r}. Add it to the generated quantities, or name it with "
                f"log_likelihood=; the program computes {listing(outputs, 20) or 'nothing'}"
            )
        if outputs[name].kind != "real" or not outputs[name].rank:
            raise StanVIError(f"{name} must hold a real number for each observation")
        tree, table = computing(program, name), self._thinned(most)
        if name not in table.variables:
            table = self._computed(name, tree, table)
        values = table.variable(name)
        if values[0].size < 2:
            raise StanVIError(f"cross-validation needs two observations, and {name} has fewer")
        if not (finite := np.asarray(np.isfinite(values).all(axis=0))).all():
            raise StanVIError(
                f"{listing(elements(name, ~finite))} is not finite in every draw; is it assigned?"
            )
        return values

    def match(self, name: str) -> Match:
        """How the log likelihood of this name matches the model block."""
        values = self.log_likelihood(name, _CHECKED_DRAWS)
        totals = values.reshape(len(values), -1).sum(axis=1)
        return match(self.model, name, self.points(_CHECKED_DRAWS), totals)

    def _computed(self, name: str, tree: Tree, table: Table) -> Table:
        """The method returns a table of this output at these draws. `tree` computes no other."""
        record = replace(self.record, table=table)
        if self.model.engine == "native":  # which has the output already, with no more compiling
            whole = self.record.origin.model(variables=[name])
            table = recomputed(record, whole, [name], self.rng)[0].table
            if np.isfinite(table.values).all():  # unless another output has thrown an error
                return table
        return recomputed(record, load(recipe_for(self.model, tree)), [name], self.rng)[0].table

    def _thinned(self, most: int | None) -> Table:
        table = self.record.table
        if most is None:
            return table
        return replace(table, values=table.values[:: max(len(table.values) // most, 1)], chains=1)


def doubt_of(record: Record) -> tuple[str, str]:
    """The verdict on the draws themselves. No weights show a tail that they miss."""
    verdict = record.account().verdict
    return verdict, f"The draws themselves are {verdict}."


def correction(fit: FitRecord, log_weights: Array) -> psis.Smoothed | None:
    """The weights that take a fit's draws to the posterior, if they can be trusted."""
    if len({mode.copies for mode in fit.modes}) > 1:  # weights know nothing of a mode's copies
        return None
    smoothed = psis.smooth(log_weights)
    size = smoothed.effective_size
    # A heavy tail does no harm while the weights that were seen are nearly equal.
    is_even = smoothed.k <= psis.RELIABLE_K or size > len(log_weights) / 2
    return smoothed if is_even and size >= _FEWEST_EFFECTIVE else None


def elements(name: str, chosen: AnyArray) -> list[str]:
    return [f"{name}[{','.join(map(str, index + 1))}]" for index in np.argwhere(chosen)]
