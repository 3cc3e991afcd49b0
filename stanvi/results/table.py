"""Constrained draws as Stan writes them: one row a draw, one column a number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import stanio

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError, as_list, listing
from stanvi.stan.backend import Backend
from stanvi.stan.evaluating.parameters import rectangles_of
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.names import bracketed, dotted, variable_of
from stanvi.stan.loaded import Loaded


@dataclass(frozen=True, eq=False)
class Table:
    columns: Sequence[str]  # dotted names
    values: Array  # the chains follow each other
    chains: int = 1
    parameters: Sequence[str] | None = None  # the parameters block's variables, where known
    integers: Sequence[str] = ()
    empty: Sequence[str] = ()  # variables of size zero, which have no column

    @classmethod
    def for_model(cls, model: Loaded) -> Self:
        """With no rows yet."""
        backend = model.backend
        outputs = model.running.declared_in(*OUTPUT_BLOCKS) if model.running else {}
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

    def places_of(self, labels: Sequence[str]) -> tuple[AnyArray, AnyArray]:
        """Returns the columns of those labels that the table has, and whether it has each."""
        place = {label: position for position, label in enumerate(self.labels)}
        places = np.array([place.get(label, -1) for label in labels], dtype=int)
        return places[places >= 0], places >= 0

    def only_parameters(self) -> "Table":
        """Or all of it, if it has kept none of them."""
        kept = [name for name in self.parameters or () if name in self.variables]
        return self.select(kept) if kept else self

    def select(self, names: str | Sequence[str]) -> Self:
        return self._at(self.positions(names), as_list(names))

    def elements(self, names: str | Sequence[str]) -> Self:
        """As `select`, but a name may also be that of one element, such as `tau[1]`."""
        names = as_list(names)
        whole, chosen = [name for name in names if "[" not in name], set[int]()
        for name in set(names).difference(whole):
            own = {self.columns[place]: place for place in self.positions(variable_of(name))}
            if dotted(name) not in own:
                ends = [bracketed(column) for column in own][:: max(len(own) - 1, 1)]
                raise StanVIError(
                    f"there is no element {name}; there is {' to '.join(ends) or 'none'}"
                )
            chosen.add(own[dotted(name)])
        return self._at(sorted(chosen.union(self.positions(whole))), whole)

    def variable(self, name: str) -> AnyArray:
        """With shape (draws, ...its declared shape)."""
        positions = self.positions([name])
        values = self.values[:, positions]
        if not positions:
            return values
        layout = stanio.parse_header(",".join(self.columns[position] for position in positions))
        if not len(values):
            return np.empty((0, *layout[name].dimensions))
        return np.asarray(layout[name].extract_reshape(values))

    def parameter_values(self, backend: Backend, rows: int) -> Array | None:
        """The first rows of the parameters block, if the table has so many and all of it."""
        count = backend.parameter_count
        has_all = list(self.columns[:count]) == backend.columns[:count]
        return self.values[:rows, :count] if has_all and len(self.values) >= rows else None

    def rectangles(self) -> dict[str, AnyArray]:
        """The method returns `rectangles_of` its columns, and one for each empty variable."""
        return rectangles_of(self.columns) | {name: np.zeros(0, dtype=int) for name in self.empty}

    def _at(self, positions: list[int], names: list[str]) -> Self:
        return replace(
            self,
            columns=[self.columns[position] for position in positions],
            values=self.values[:, positions],
            empty=[name for name in self.empty if name in names],
        )
