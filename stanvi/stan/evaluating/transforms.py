"""From unconstrained points to named, shaped values, and back."""

import re
import secrets
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import stanio

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError, listing, warn, whole_number
from stanvi.stan.backend import Backend
from stanvi.stan.evaluating.jacobian import constraints_alone
from stanvi.stan.evaluating.parameters import ParameterReader
from stanvi.stan.evaluating.points import as_rows, refuse_nan
from stanvi.stan.inputs.values import read_values
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.names import as_declared
from stanvi.stan.loaded import Loaded
from stanvi.support.memory import check_memory

_SEED_BITS = 32  # as many as Stan's generators take
_FEW_BYTES = 2**26  # below which asking how much memory there is would cost more than the work
_INNER_NAMES = re.compile(r"^.*?\w_free: |^stanli \w+: |^.* failed with exception: (Exception: )?")
_VARIABLE = re.compile(r"\s*\(starting value for (\w+)\)")


class Transforms:
    def __init__(self, model: Loaded) -> None:
        self._model, self._backend = model, model.backend

    def constrain(self, x: Any, seed: int | None) -> dict[str, Any]:
        """The method returns every output by name, with a first axis for rows if `x` has one."""
        points, is_single = as_rows(x, self._model.dimension)
        refuse_nan(points, is_single)
        seed = secrets.randbits(_SEED_BITS) if seed is None else seed
        seed = whole_number("seed", seed, 0, 2**_SEED_BITS - 1)
        if (needed := 8 * len(points) * len(self._backend.columns)) > _FEW_BYTES:
            check_memory(needed, f"the values at {len(points):,} points", "Give fewer at a time.")
        rows, failures = self._backend.constrain(points, seed)
        if failures:
            self._restore_parameters(points, rows)
            where = "x" if is_single else f"{len(failures)} of the {len(points)} points"
            warn(f"Some values can't be computed at {where}, and are NaN. Stan said: {failures[0]}")
        shaped = {name: _shaped(rows, variable) for name, variable in self._layout.items()}
        return {name: values[0] for name, values in shaped.items()} if is_single else shaped

    def unconstrain(self, given: Any) -> Array:
        """The method returns one point, or a row for each if the values have a first axis more."""
        values = read_values(given, "the values")
        rows, is_single = self._reader.rows(values)
        try:
            points = self._backend.points_of(rows)
        except RuntimeError:
            row, problem = next((r, p) for r, p in enumerate(map(self._objection, rows)) if p)
            where = "" if is_single else f", draw {row + 1}"
            raise StanVIError(f"{values.source}{where}: {problem}") from None
        if not (is_finite := np.isfinite(points)).all():
            names = as_declared(self._backend.coordinates, self._reader.columns)
            edge = dict.fromkeys(names[place] for place in np.flatnonzero(~is_finite.all(axis=0)))
            count = "" if is_single else f" in {np.sum(~is_finite.all(axis=1))} of the draws"
            warn(
                f"{values.source}: {listing(edge)} is on its bound{count}, where no finite "
                "unconstrained value stands for it."
            )
        return points[0] if is_single else points

    @cached_property
    def _layout(self) -> Mapping[str, Any]:
        """The property holds stanio's account of each output, or None for one with no elements."""
        columns, program = self._backend.columns, self._model.running
        declared = program.declared_in(*OUTPUT_BLOCKS) if program else {}
        return dict.fromkeys(declared) | (stanio.parse_header(",".join(columns)) if columns else {})

    @cached_property
    def _reader(self) -> ParameterReader:
        columns = self._backend.columns[: self._backend.parameter_count]
        return ParameterReader(columns, self._model.declarations)

    @cached_property
    def _constraints(self) -> Backend:
        return constraints_alone(self._model)

    def _restore_parameters(self, points: Array, rows: Array) -> None:
        """The method fills in the parameters that the embedded engine withholds where a transformed
        parameter fails."""
        parameters = rows[:, : self._backend.parameter_count]
        if self._model.engine == "embedded" and (lost := np.isnan(parameters).any(axis=1)).any():
            parameters[lost] = self._constraints.parameters(points[lost])

    def _objection(self, row: Array) -> str | None:
        """The method returns why these parameters break a constraint, if they do."""
        try:
            self._backend.points_of(row[None])
        except RuntimeError as error:
            program, said = self._model.running, _INNER_NAMES.sub("", str(error).strip())
            said = program.locate(said) if program else said
            named = _VARIABLE.search(said)
            culprit = f"variable {named[1]}" if named else "a parameter"
            return f"{culprit} breaks its constraint: {_VARIABLE.sub('', said)}"
        return None


def _shaped(rows: Array, variable: Any) -> AnyArray:
    """The function returns a variable's values in the shape that a result's draws have."""
    if variable is None:
        return np.empty((len(rows), 0))
    if not len(rows):
        return np.empty((0, *variable.dimensions))
    return np.array(variable.extract_reshape(rows))  # a copy, as `rows` may be the user's own
