"""The types of a program's variables and expressions, without their sizes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from stanvi.stan.language import tree as t
from stanvi.stan.language.stanc import APART, objection
from stanvi.stan.language.writing import CONDITIONED, written

EFFECTS = "_rng", "_jacobian", "_lp"  # a function with such a suffix does more than return a value

_INNER_RANKS = {"vector": 1, "row_vector": 1, "matrix": 2}
_VECTORS = "simplex", "ordered", "positive_ordered", "unit_vector", "sum_to_zero_vector"
_NO_TYPE = "tuple(int, array[1, 1, 1, 1, 1] int)"  # that any expression has
_FOUND = re.compile(r"Instead found type (?:array\[(,*)\] )?(.*)\.$")


class Kind(NamedTuple):
    name: str  # such as "vector", with no constraint
    array_rank: int = 0

    @classmethod
    def of(cls, declared: t.Type) -> Self:
        name = declared.name
        if name.endswith(("_matrix", "_cov", "_corr")) and name != "complex_matrix":
            name = "matrix"
        if declared.members:
            name = f"tuple({', '.join(str(cls.of(member)) for member in declared.members)})"
        return cls("vector" if name in _VECTORS else name, len(declared.dimensions))

    @property
    def inner_rank(self) -> int:
        return _INNER_RANKS.get(self.name.removeprefix("complex_"), 0)

    @property
    def rank(self) -> int:
        return self.array_rank + self.inner_rank

    @property
    def is_nested(self) -> bool:
        """Whether it is an array of containers."""
        return self.array_rank > 0 and self.rank > 1

    @property
    def unsized(self) -> t.Type:
        return t.Type(self.name, dimensions=(None,) * self.array_rank)

    def sized(self, sizes: Sequence[t.Expression]) -> t.Type:
        return t.Type(self.name, tuple(sizes[self.array_rank :]), tuple(sizes[: self.array_rank]))

    def __str__(self) -> str:
        return f"array[{',' * (self.array_rank - 1)}] " * bool(self.array_rank) + self.name


INT, REAL = Kind("int"), Kind("real")


class Kinds:
    """For a valid program in which no two variables share a name.

    Stan's compiler names an expression's type when it refuses to assign it, in 0.1 ms. So there is
    no second copy here of its rules or of its library's signatures.
    """

    def __init__(self, tree: t.Tree) -> None:
        self._variables = dict[str, Kind]()
        self._loops = dict[str, t.Expression]()
        self._functions = dict[str, list[t.Function]]()
        for node in t.walk(tree):
            match node:
                case t.Declare(declared, name):
                    self._variables[name] = Kind.of(declared)
                case t.For(name, over):
                    self._loops[name] = over
                case t.Function(body=t.Block()):
                    self.define(node)

    def define(self, function: t.Function) -> None:
        if function not in (known := self._functions.setdefault(function.name, [])):
            known.append(function)

    def of(self, node: t.Expression) -> Kind:
        match node:
            case t.Name(name) if name in self._variables:
                return self._variables[name]
            case t.Name(name) if name in self._loops:
                return self.element(self._loops[name])
        return self._asked(node, self._headers(node))

    def element(self, over: t.Expression) -> Kind:
        """What a loop over it takes at each step."""
        if isinstance(over, t.Range):
            return INT
        kind = self.of(over)
        scalar = Kind("complex") if "complex" in kind.name else REAL
        return Kind(kind.name, kind.array_rank - 1) if kind.array_rank else scalar

    def is_single(self, index: t.Expression) -> bool:
        """Whether an index picks one element, and so drops its dimension."""
        if isinstance(index, t.Range | t.Literal | t.Binary):
            return not isinstance(index, t.Range)
        return self.of(index) == INT

    def is_element(self, node: t.Expression) -> bool:
        """Whether it is a variable, or one element of it."""
        if isinstance(node, t.Indexed):
            return self.is_element(node.base) and all(map(self.is_single, node.indices))
        return isinstance(node, t.Name)

    def is_variable(self, node: t.Expression) -> bool:
        """A name may also be that of a function, given to a solver."""
        return (
            not isinstance(node, t.Name) or node.name in self._variables or node.name in self._loops
        )

    def overload(self, call: t.Call) -> t.Function | None:
        """Which of the program's own functions of that name is meant, if one is."""
        own, marker = self._functions[normalised(call.name)], "complex_row_vector"
        if not all(map(self.is_variable, call.arguments)):
            return None
        name = "stanvi_density" if call.name.endswith(CONDITIONED) else call.name  # which is real
        marked = [
            replace(f, name=name, result=Kind(marker, k + 1).unsized) for k, f in enumerate(own)
        ]
        stand_ins = {f"stanvi_given{k}": self.of(each) for k, each in enumerate(call.arguments)}
        self._variables |= stand_ins
        with suppress(UnknownKindError):
            found = self._asked(t.Call(name, tuple(map(t.Name, stand_ins))), marked)
            return own[found.array_rank - 1] if found.name == marker else None
        return None

    def _headers(self, node: t.Expression) -> list[t.Function]:
        names = {own.name for own in t.walk(node) if isinstance(own, t.Name | t.Call)}
        return [f for name in set(map(normalised, names)) for f in self._functions.get(name, ())]

    def _asked(self, node: t.Expression, functions: Sequence[t.Function]) -> Kind:
        node = t.rewritten(node, _as_defined)
        names = {own.name for own in t.found_in(t.Name, node) if self.is_variable(own)}
        variables = ", ".join(f"data {self.of(t.Name(name))} {name}" for name in names)
        headers = " ".join(written(replace(own, body=None, line=0)) for own in functions)
        body = f"{APART}{_NO_TYPE} stanvi ={APART}{written(node)};"
        probe = f"void stanvi{suffix_for(node) or '_lp'}({variables}) {{ {body} }}"
        said = " ".join(objection(f"functions {{ {headers} {probe} }}").split())
        if not (found := _FOUND.search(said)):
            raise UnknownKindError(f"stanvi could not find the type of {written(node)}")
        return Kind(found[2], 0 if found[1] is None else len(found[1]) + 1)


class UnknownKindError(Exception):
    pass


def suffix_for(node: t.Expression) -> str:
    """What the name of a function must end with, for it to hold this expression."""
    called = [own.name for own in t.found_in(t.Call, node)]
    return next((end for end in EFFECTS if any(name.endswith(end) for name in called)), "")


def normalised(name: str) -> str:
    """A density's name as it is defined."""
    return name.replace("_lupdf", "_lpdf").replace("_lupmf", "_lpmf")


def _as_defined(node: t.Node) -> t.Node:
    return replace(node, name=normalised(node.name)) if isinstance(node, t.Call | t.Name) else node
