"""Constrained draws as Stan writes them: one row a draw, one column a number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError, as_list, listing
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.names import bracketed, indices_of, variable_of
from stanvi.stan.model import Model


@dataclass(frozen=True, eq=False)
class Table:
    columns: Sequence[str]  # dotted names
    values: Array  # the chains follow each other
    chains: int = 1
    parameters: Sequence[str] | None = None  # the parameters block's variables, where known
    integers: Sequence[str] = ()
    empty: Sequence[str] = ()  # variables of size zero, which have no column

    @classmethod
    def for_model(cls, model: Model) -> Self:
        """With no rows yet."""
        backend = model._backend
        declared = model._program.declarations if model._program else {}
        outputs = {name: d for name, d in declared.items() if d.block in OUTPUT_BLOCKS}
        present = set(map(variable_of, backend.columns))
        return cls(
            backend.columns,
            np.empty((0, len(backend.columns))),
            parameters=list(
                dict.fromkeys(map(variable_of, backend.columns[: backend.parameter_count]))
            ),
            integers=[name for name, declaration in outputs.items() if declaration.kind == "int"],
            empty=[name for name in outputs if name not in present],
        )

    @cached_property
    def variables(self) -> dict[str, list[int]]:
        """Each variable's columns."""
        positions: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            positions.setdefault(variable_of(column), []).append(position)
        return positions | {name: [] for name in self.empty}

    @cached_property
    def labels(self) -> list[str]:
        return [bracketed(column) for column in self.columns]

    def positions(self, names: str | Sequence[str]) -> list[int]:
        """The columns of these variables, in the table's order."""
        names = as_list(names)
        if unknown := [name for name in names if name not in self.variables]:
            raise StanVIError(
                f"there is no variable {listing(map(repr, unknown))}; "
                f"there are {listing(self.variables, 20)}"
            )
        return sorted({position for name in names for position in self.variables[name]})

    def select(self, names: str | Sequence[str]) -> Self:
        positions = self.positions(names)
        return replace(
            self,
            columns=[self.columns[position] for position in positions],
            values=self.values[:, positions],
            empty=[name for name in self.empty if name in as_list(names)],
        )

    def rectangles(self) -> dict[str, AnyArray]:
        """Column numbers, arranged in each variable's shape.

        A tuple or complex variable is split into real parts, such as `pair:2` and `z.imag`.
        """
        parts: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            parts.setdefault(re.sub(r"\.\d+", "", column), []).append(position)
        result = {}
        for name, positions in parts.items():
            indices = np.array([indices_of(self.columns[p]) for p in positions], dtype=int)
            result[name] = np.zeros(indices.max(axis=0, initial=0), dtype=int)
            result[name][tuple(indices.T - 1)] = positions if indices.size else positions[0]
        return result | {name: np.zeros(0, dtype=int) for name in self.empty}
