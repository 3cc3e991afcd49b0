"""A result's other variables, computed again from its parameters' draws."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.results.drawing.constraining import Constrainer, plan_table
from stanvi.results.origin import Origin
from stanvi.results.records import Record
from stanvi.results.table import Table
from stanvi.stan.language.names import bracketed, variable_of
from stanvi.stan.loaded import Loaded, Variables
from stanvi.stan.session import session

_Record = TypeVar("_Record", bound=Record)


def recomputed(
    record: _Record, model: Loaded, variables: Variables, rng: np.random.Generator
) -> tuple[_Record, list[str]]:
    """With what went wrong."""
    own, working = record.table, model.keeping(variables)
    table, backend = plan_table(working, len(own.values), variables), working.backend
    points = points_of(own, working)
    with session(backend, None) as target:
        constrainer = Constrainer(backend, target, table, rng)
        table = replace(constrainer.table(points), chains=own.chains)
    for name in set(table.parameters or ()) & set(table.variables):  # without the rounding
        table.values[:, table.variables[name]] = own.values[:, own.variables[name]]
    changed = replace(record, table=table, predictor=predictor_of(record, model))
    return changed, constrainer.notes(len(points))


def points_of(table: Table, model: Loaded) -> Array:
    """The table's draws of the parameters, unconstrained."""
    parameters = model.backend.columns[: model.backend.parameter_count]
    _check_parameters(table, parameters)
    place = {column: position for position, column in enumerate(table.columns)}
    try:
        return model.backend.points_of(table.values[:, [place[column] for column in parameters]])
    except RuntimeError as error:
        raise StanVIError(f"the draws break a constraint of {model.name}: {error}") from None


def predictor_of(record: Record, model: Loaded) -> Origin | None:
    """None if this is the result's own model, as far as can be told."""
    own = record.origin.recipe
    is_other = own and own.program and model.program and own.program.code != model.program.code
    return Origin.of(model) if is_other or record.origin.has_other_data(model) else None


def _check_parameters(table: Table, columns: list[str]) -> None:
    wanted: dict[str, list[str]] = {}
    for column in columns:
        wanted.setdefault(variable_of(column), []).append(column)
    for name, theirs in wanted.items():
        ours = [table.columns[position] for position in table.variables.get(name, ())]
        if not ours:
            is_left_out = name in (table.parameters or ())
            cause = "variables= left it out" if is_left_out else "the original model has none"
            raise StanVIError(f"there are no draws of the parameter {name}: {cause}")
        if ours != theirs:
            raise StanVIError(
                f"the draws go up to {bracketed(ours[-1])}, but with this program and these data "
                f"{name} goes up to {bracketed(theirs[-1])}. Parameters must keep their sizes; "
                "give the new cases variables of their own"
            )
