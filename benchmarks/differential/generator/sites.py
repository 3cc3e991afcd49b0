"""A construct of the language, and what its writer knows of the place where it goes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from benchmarks.differential.generator.shapes import (
    DATA,
    INT,
    PARAMETERS,
    REAL,
    Scope,
    Shape,
    inner_rank,
)
from benchmarks.differential.generator.statements import Statements, weighed

DECLARING = "data", "parameters"  # the blocks that have no statements
CHECKING = "transformed data", "transformed parameters", "generated quantities"
RUNNING = *CHECKING, "model", "functions"
EVERYWHERE = *DECLARING, *RUNNING
WITH_TARGET = "model", "_lp"  # a suffix stands for the functions that have it
NUMBER, CONTAINER, EITHER = (False,), (True,), (False, True)


class Construct(NamedTuple):
    write: Callable[["Site"], str | None]
    places: Sequence[str] = RUNNING
    forms: Sequence[bool] = EITHER  # whether it is of containers; a repeated one is written twice
    has_operands: bool = True
    is_refused: bool = False  # the engine may refuse it by name, which hides the rest of a program


@dataclass
class Additions:
    """What a program's constructs need in its other blocks."""

    functions: list[str] = field(default_factory=list)
    declarations: list[str] = field(default_factory=list)  # of more data
    data: dict[str, Any] = field(default_factory=dict)
    observations: list[str] = field(default_factory=list)  # for the model block
    numbers: count = field(default_factory=count)


@dataclass(frozen=True)
class Site:
    writer: Statements
    additions: Additions
    scope: Scope
    place: str  # the block, the function's suffix, or "functions" for any place that is local
    source: str  # of the operands: "data", "parameters", or "" for whatever is in scope
    is_container: bool

    def pick(self, *options: Any) -> Any:
        return self.writer.rng.choice(options)

    def chance(self, probability: float) -> bool:
        return self.writer.chance(probability)

    def name(self, stem: str = "q") -> str:
        return f"{stem}{next(self.additions.numbers)}"

    def shape(self, *kinds: str) -> Shape:
        """The method returns a shape of this site's form, with some elements."""
        kinds = kinds or ("real", "real", "int", "vector", "vector", "row_vector", "matrix")
        if not self.is_container:
            return Shape(self.pick(*(kind for kind in kinds if not inner_rank(kind))))
        kind = self.pick(*kinds)
        rank = max(inner_rank(kind), 1) + self.chance(0.25)
        return Shape(kind, tuple(self.pick(1, 2, 2, 3, 3, 3) for _ in range(rank)))

    def mixed(self, count: int) -> list["Site"]:
        """The method returns a site for each operand. If some have parameters, not all need."""
        others = (self.pick(self, self.of_data) for _ in range(count - 1))
        return self.writer.rng.sample([self, *others], count)

    @property
    def of_data(self) -> "Site":
        return replace(self, source="data") if self.source else self

    def operand(self, shape: Shape = REAL) -> str:
        if shape.kind.startswith("complex"):
            real = real_part(shape)
            return f"to_complex({self.operand(real)}, {self.of_data.operand(real)})"
        if shape.kind == "int" and self.source == "parameters":
            return self.positive(shape)
        scope, depth = self._operands_scope, int(bool(shape.sizes) and self.chance(0.2))
        while True:
            text = self.writer.of(scope, shape, depth)
            if self.source != "parameters" or names_a_parameter(text):
                return text

    def positive(self, shape: Shape = REAL) -> str:
        """The method returns an operand whose elements are from 1/3 to 3."""
        scope = self._operands_scope
        if shape == INT:
            if self.source == "parameters":
                return f"({self.pick(1, 2)} + ({self.operand()} > 0.1234))"
            return re.sub(r"^(.* .*)$", r"(\1)", self.writer.index(scope, 3, 0))
        if shape.kind == "int":
            tables = [v.name for v in scope.variables if v.shape == shape and v.most]
            if tables and self.source != "parameters" and self.chance(0.7):
                return self.pick(*tables)
            return self.listed(shape, lambda: self.positive(INT))
        plain = [v for v in scope.variables if v.is_positive]
        if whole := [v.name for v in plain if v.shape == shape and self.chance(0.7)]:
            return self.pick(*whole)
        part = (
            plain
            and self.chance(0.4)
            and self.writer.part(replace(scope, variables=plain), shape, 0)
        )
        return part or f"exp(tanh({self.operand(shape)}))"

    def listed(self, shape: Shape, element: Callable[[], str]) -> str:
        """The method returns a container that is written out, element by element."""
        if not shape.sizes:
            return element()
        items = ", ".join(self.listed(shape.element, element) for _ in range(shape.sizes[0]))
        return f"{{{items}}}" if shape.outer else f"[{items}]" + "'" * (shape.kind == "vector")

    def condition(self) -> str:
        return f"{self.operand()} {self.pick('<', '>')} {self.pick('0.1234', '-0.2345', '0.4321')}"

    def addition(self) -> str:
        return f"total += {self.operand()};"

    def observed(self, expression: str, shape: Shape) -> str:
        """The method returns a statement or declaration through which the value is compared."""
        if shape.kind.startswith("complex"):
            part = self.pick("get_real", "get_imag")
            return self.observed(f"{part}({expression})", real_part(shape))
        name = self.name()
        if self.place not in DECLARING:
            if not shape.sizes:
                return f"total += 0.7 * ({expression});"
            return f"{{ {shape.sized()} {name} = {expression}; {weighed(name, shape)} }}"
        if shape.kind == "int":
            # An array of them can't be a real array's bound, and Stan 2.39 rounds its `sin`.
            real = f"({expression}) .^ 1.0" if shape.sizes else f"sin({expression})"
            shape, expression = shape._replace(kind="real"), real
        if self.place == "data":  # where all that shows is whether the bound is kept
            self.additions.data[name] = np.full(shape.sizes, self.pick(*[1e4] * 30, 0.6)).tolist()
            return f"{shape.sized(constraints=f'<lower=({expression})>')} {name};"
        if self.source == "data" and not shape.sizes and self.chance(0.25):
            self.additions.observations.append(f"total += sum({name});")
            return f"vector[1 + (({expression}) > 0.5678)] {name};"
        self.additions.observations.append(weighed(name, shape))
        constraint = self.pick("lower", "upper", "offset")
        return f"{shape.sized(constraints=f'<{constraint}=({expression})>')} {name};"

    def shown(self, declaration: str, observation: str) -> str:
        """The method returns a declaration, and sees that its observation is run."""
        if self.place in DECLARING:
            self.additions.observations.append(observation)
            return declaration
        return f"{declaration} {observation}"

    def datum(self, shape: Shape, value: Any) -> str:
        """The method adds a variable to the data, and returns its name."""
        name = self.name()
        self.additions.declarations.append(f"{shape.sized()} {name};")
        self.additions.data[name] = value
        return name

    @property
    def _operands_scope(self) -> Scope:
        """No operand has an effect, since Stan's C++ evaluates some twice or in any order."""
        scope = replace(self.scope, effects="", long_counter="")
        if not self.source:
            return scope
        integers = [v for v in DATA if v.shape.kind == "int"]
        variables = list(DATA) if self.source == "data" else [*integers, *PARAMETERS]
        return replace(scope, variables=variables, functions=())


def real_part(shape: Shape) -> Shape:
    return shape._replace(kind=shape.kind.removeprefix("complex_").replace("complex", "real"))


def names_a_parameter(text: str) -> bool:
    """The function returns whether the text uses a parameter for more than its size."""
    words = re.findall(r"\w+", re.sub(r"\b(size|rows|num_elements)\(\w+\)", "", text))
    return any(parameter.name in words for parameter in PARAMETERS)
