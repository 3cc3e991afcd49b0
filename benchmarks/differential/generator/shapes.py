"""The types of generated programs, each with its sizes, and their variables' scopes."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

_INNER = {"int": 0, "real": 0, "vector": 1, "row_vector": 1, "matrix": 2}


def inner_rank(kind: str) -> int:
    return _INNER[kind.removeprefix("complex_").replace("complex", "real")]


class Shape(NamedTuple):
    kind: str
    sizes: tuple[int, ...] = ()  # the array's, then those of what it holds

    @property
    def outer(self) -> tuple[int, ...]:
        return self.sizes[: len(self.sizes) - inner_rank(self.kind)]

    @property
    def unsized(self) -> str:
        return f"array[{',' * (len(self.outer) - 1)}] " * bool(self.outer) + self.kind

    def sized(self, sizes: list[str] | None = None, constraints: str = "") -> str:
        sizes = sizes or [str(size) for size in self.sizes]
        outer, inner = ", ".join(sizes[: len(self.outer)]), ", ".join(sizes[len(self.outer) :])
        kind = self.kind + constraints + f"[{inner}]" * bool(inner)
        return f"array[{outer}] " * bool(outer) + kind

    def indexed(self, sizes: list[int | None]) -> "Shape":
        """With a size for each dimension that stays, and None for one with a single index."""
        stays = [size is not None for size in sizes[len(self.outer) :]]
        kind = self.kind if all(stays) else "real"
        if self.kind == "matrix" and sum(stays) == 1:
            kind = "vector" if stays[0] else "row_vector"
        return Shape(kind, tuple(size for size in sizes if size is not None))

    @property
    def element(self) -> "Shape":
        return self.indexed([None, *self.sizes[1:]])


INT, REAL = Shape("int"), Shape("real")


class Variable(NamedTuple):
    name: str
    shape: Shape
    is_mutable: bool = False
    most: int | None = None  # if all its values lie between 1 and this
    is_positive: bool = False


class Signature(NamedTuple):
    name: str
    result: Shape | None
    arguments: tuple[Shape, ...]
    is_recursive: bool = False  # its first argument counts down


@dataclass(frozen=True)
class Scope:
    variables: list[Variable] = field(default_factory=list)
    functions: tuple[Signature, ...] = ()
    effects: str = ""  # "_lp" or "_rng", if such functions may be called
    has_target: bool = False
    function: Signature | None = None
    in_loop: bool = False
    long_counter: str = ""  # inside a loop of many steps, which the engine doesn't unroll
    depth: int = 0
    has_total: bool = False  # a variable `total` is in scope, and what is added to it is compared

    def nested(self, *variables: Variable, in_loop: bool = False) -> "Scope":
        return replace(
            self,
            variables=[*self.variables, *variables],
            in_loop=self.in_loop or in_loop,
            depth=self.depth + 1,
        )


# Every program has these data, so far as it uses them. Each comes with its value.
DATA = {
    Variable("N", INT, most=3): 3,
    Variable("M", INT, most=2): 2,
    Variable("Z", INT): 0,
    Variable("on", INT, most=1): 1,
    Variable("c", REAL): 0.37,
    Variable("scale", REAL, is_positive=True): 1.42,
    Variable("scales", Shape("vector", (3,)), is_positive=True): [0.72, 1.93, 1.18],
    Variable("y", Shape("vector", (3,))): [0.81, -0.44, 1.29],
    Variable("X", Shape("matrix", (3, 2))): [[0.15, -1.02], [0.66, 0.23], [-0.58, 0.94]],
    Variable("obs", Shape("real", (2, 3))): [[0.52, -0.13, 0.77], [-0.96, 1.11, 0.08]],
    Variable("group", Shape("int", (3,)), most=2): [2, 1, 2],
    Variable("pick", Shape("int", (2,)), most=3): [3, 1],
    Variable("order", Shape("int", (3,)), most=3): [2, 3, 1],
    Variable("seen", Shape("int", (2, 3))): [[0, 1, 1], [1, 0, 4]],
    Variable("none", Shape("int", (0,)), most=1): [],
    Variable("blank", Shape("vector", (0,))): [],
}
PARAMETERS = [
    Variable("mu", REAL),
    Variable("tau", REAL, is_positive=True),
    Variable("sigma", Shape("vector", (3,)), is_positive=True),
    Variable("beta", Shape("vector", (3,))),
    Variable("r", Shape("row_vector", (2,))),
    Variable("z", Shape("real", (2,))),
    Variable("B", Shape("matrix", (2, 3))),
    Variable("u", Shape("vector", (2, 3))),
    Variable("W", Shape("matrix", (2, 3, 2))),
    Variable("nil", Shape("vector", (0,))),
]
