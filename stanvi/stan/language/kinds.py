"""The types of a program's variables and expressions, without their sizes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

from stanvi.stan.language import signatures
from stanvi.stan.language import tree as t
from stanvi.stan.language.stanc import APART, objection
from stanvi.stan.language.writing import CONDITIONED, written

EFFECTS = "_rng", "_jacobian", "_lp"  # a function with such a suffix does more than return a value

_INNER_RANKS = {"vector": 1, "row_vector": 1, "matrix": 2}
_PLAIN = "int", "real", *_INNER_RANKS  # the types that the rules know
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
    """This finds the types in a valid program in which no two variables share a name.

    The common forms follow from rules. For the rest, Stan's compiler names an expression's type
    when it refuses to assign it. That takes a process on Windows, so its answers are remembered.
    """

    def __init__(self, tree: t.Tree) -> None:
        self._variables = dict[str, Kind]()
        self._loops = dict[str, t.Expression]()
        self._functions = dict[str, list[t.Function]]()
        self._found = dict[t.Expression, Kind]()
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
        """The method returns the type of an expression, or raises UnknownKindError."""
        match node:
            case t.Name(name) if name in self._variables:
                return self._variables[name]
            case t.Name(name) if name in self._loops:
                return self.element(self._loops[name])
        if node not in self._found:
            with t.deep_recursion():
                self._found[node] = self._by_rule(node) or self._asked(node, self._headers(node))
        return self._found[node]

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
        """The method returns which of the program's functions of that name is meant, if one is."""
        defined, marker = self._functions[normalised(call.name)], "complex_row_vector"
        if not all(map(self.is_variable, call.arguments)):
            return None
        given = [self.of(argument) for argument in call.arguments]
        for function in defined:
            if given == [Kind.of(parameter.type) for parameter in function.parameters]:
                return function
        name = "stanvi_density" if call.name.endswith(CONDITIONED) else call.name  # which is real
        marked = [
            replace(function, name=name, result=Kind(marker, place + 1).unsized)
            for place, function in enumerate(defined)
        ]
        with suppress(UnknownKindError):
            found = self._asked(t.Call(name, call.arguments), marked)
            return defined[found.array_rank - 1] if found.name == marker else None
        return None

    def _by_rule(self, node: t.Expression) -> Kind | None:
        """The method returns an expression's type, unless that is left to the compiler."""
        operands = list(_operands(node))
        if not all(map(self.is_variable, operands)):
            return None
        kinds = [self.of(operand) for operand in operands]
        if any(kind.name not in _PLAIN for kind in kinds):
            return None
        found: signatures.Plain | None = None
        match node:
            case t.Literal(text) if not text.endswith(("i", '"')):
                found = INT if text.replace("_", "").isdecimal() else REAL
            case t.Unary(operator):
                found = signatures.of_unary(operator, kinds[0])
            case t.Binary(_, operator):
                found = signatures.of_binary(kinds[0], operator, kinds[1])
            case t.Indexed(_, indices):
                found = signatures.of_indexed(kinds[0], [self.is_single(k) for k in indices])
            case t.Conditional():
                found = _common(kinds[1:])
            case t.Container("{}") if item := _common(kinds):
                found = item.name, item.array_rank + 1
            case t.Call(name) if normalised(name) not in self._functions:
                found = signatures.of_call(normalised(name), kinds)
            case t.Call() if function := self.overload(node):
                found = Kind.of(function.result)
        return found and Kind(*found)

    def _headers(self, node: t.Expression) -> list[t.Function]:
        """The method returns the functions that an expression's outermost call may mean or take."""
        names = (each.name for each in (node, *_operands(node)) if isinstance(each, t.Name))
        called = [node.name] if isinstance(node, t.Call) else []
        meant = sorted({normalised(name) for name in (*called, *names)})
        return [function for name in meant for function in self._functions.get(name, ())]

    def _asked(self, node: t.Expression, functions: Sequence[t.Function]) -> Kind:
        """The method returns the compiler's answer, for any operands of the same types."""
        variables = list[str]()

        def stand_in(operand: t.Expression) -> t.Node:
            if isinstance(operand, t.Range):
                return t.with_children(operand, stand_in)
            if not self.is_variable(operand):
                return _as_defined(operand)
            variables.append(f"data {self.of(operand)} {(name := f'stanvi{len(variables)}')}")
            return t.Name(name)

        form = t.with_children(_as_defined(node), stand_in)
        headers = " ".join(map(_header, functions))
        body = f"{APART}{_NO_TYPE} stanvi_found ={APART}{written(form)};"
        probe = f"void stanvi{suffix_for(form) or '_lp'}({', '.join(variables)}) {{ {body} }}"
        if not (found := _answer(f"functions {{ {headers} {probe} }}")):
            raise UnknownKindError(f"stanvi could not find the type of {written(node)}")
        return found


@lru_cache(maxsize=4096)
def _answer(probe: str) -> Kind | None:
    """The function returns the type that the compiler names as it refuses a program."""
    found = _FOUND.search(" ".join(objection(probe).split()))
    return Kind(found[2], 0 if found[1] is None else len(found[1]) + 1) if found else None


def _header(function: t.Function) -> str:
    """The function returns a declaration, in which only the name and the types are its own."""
    parameters = (t.Declare(each.type, f"x{k}") for k, each in enumerate(function.parameters))
    return written(t.Function(function.result, function.name, tuple(parameters), None))


def _operands(node: t.Node) -> Iterator[t.Expression]:
    """The function yields an expression's parts, with the ends of a range in place of the range."""
    for part in t.children(node):
        assert isinstance(part, t.Expression)
        yield from _operands(part) if isinstance(part, t.Range) else [part]


def _common(kinds: Sequence[Kind]) -> Kind | None:
    """The function returns the type that these share, with an integer promoted to a real."""
    return REAL if set(kinds) == {INT, REAL} else kinds[0] if len(set(kinds)) == 1 else None


class UnknownKindError(Exception):
    pass


def suffix_for(node: t.Expression) -> str:
    """What the name of a function must end with, for it to hold this expression."""
    called = [own.name for own in t.found_in(t.Call, node)]
    return next((end for end in EFFECTS if any(name.endswith(end) for name in called)), "")


def normalised(name: str) -> str:
    """The function returns a density's name as it is defined, and any other name as it is."""
    return f"{name[:-4]}{name[-3:]}" if name.endswith(("_lupdf", "_lupmf")) else name


def _as_defined(node: t.Expression) -> t.Expression:
    return replace(node, name=normalised(node.name)) if isinstance(node, t.Call | t.Name) else node
