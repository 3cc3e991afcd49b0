"""What the data say of a program's integers, and of its containers' sizes, before it runs.

An expression has a known value only if computing it can neither fail nor have an effect. So
whatever is known may be left out of the program.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import INT, Kind

_LARGEST = 2**31 - 1  # of Stan's integers, beyond which its arithmetic is undefined
_COMPARISONS: dict[str, Callable[[int, int], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
}
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {"sum": np.sum, "min": np.min, "max": np.max}


class Fact(NamedTuple):
    """A fact is what is known of one variable or expression."""

    shape: tuple[int, ...]  # the array's sizes, and then those of what it holds
    kind: Kind
    integers: Any = None  # its value as a NumPy array, if it holds integers and they are known

    def agrees_with(self, other: "Fact | None") -> bool:
        """The method returns whether the other fact says the same."""
        if self is other or other is None or self[:2] != other[:2]:
            return self is other
        return self.integers is other.integers or np.array_equal(self.integers, other.integers)


Facts = dict[str, Fact]  # by the variable's name


def shared(one: Facts, other: Facts) -> Facts:
    """The function returns the facts that hold in both."""
    return {name: fact for name, fact in one.items() if fact.agrees_with(other.get(name))}


class Evaluator:
    """An evaluator works out expressions from facts about their variables."""

    def __init__(self, functions: Sequence[t.Function]) -> None:
        self._overloaded = {function.name for function in functions}

    def declared(self, declared: t.Type, facts: Facts) -> Fact | None:
        """The method returns the sizes that a declaration gives, if all are known."""
        sizes = self._integers(sizes_of(declared), facts)
        if sizes is None or declared.members or min(sizes, default=0) < 0:
            return None
        return Fact(tuple(sizes), Kind.of(declared))

    def given(self, declare: t.Declare, data: Mapping[str, Any], facts: Facts) -> Fact | None:
        """The method returns what is known of a variable of the data, which may yet be wrong."""
        fact = self.declared(declare.type, facts)
        if fact is None or declare.type.name != "int":
            return fact
        value = np.asarray(data.get(declare.name))
        is_right = value.shape == fact.shape and value.dtype.kind == "i"
        return fact._replace(integers=value) if is_right else fact

    def integer(self, node: t.Expression, facts: Facts) -> int | None:
        """The method returns the value of an expression that is one known integer."""
        fact = self.fact(node, facts)
        return None if fact is None or fact.shape or fact.integers is None else int(fact.integers)

    def truth(self, condition: t.Expression, facts: Facts) -> bool | None:
        """The method returns whether a condition holds, or None if that isn't known."""
        value = self.integer(condition, facts)
        return None if value is None else value != 0

    def fact(self, node: t.Expression, facts: Facts) -> Fact | None:
        """The method returns what is known of an expression."""
        match node:
            case t.Name(name):
                return facts.get(name)
            case t.Indexed(base, indices):
                return _element(self.fact(base, facts), self._integers(indices, facts))
        value = self._computed(node, facts)
        return None if value is None or abs(value) > _LARGEST else Fact((), INT, np.int64(value))

    def _integers(self, nodes: Sequence[t.Expression], facts: Facts) -> list[int] | None:
        values = [self.integer(node, facts) for node in nodes]
        return None if None in values else [value or 0 for value in values]

    def _computed(self, node: t.Expression, facts: Facts) -> int | None:
        match node:
            case t.Literal(text) if text.replace("_", "").isdecimal():
                return int(text.replace("_", ""))
            case t.Unary(sign, operand) if (value := self.integer(operand, facts)) is not None:
                return {"-": -value, "+": value, "!": int(not value)}.get(sign)
            case t.Binary(left, "&&" | "||" as connective, right):
                return self._connected(left, right, connective == "||", facts)
            case t.Binary(left, sign, right) if operands := self._integers((left, right), facts):
                return _operated(sign, *operands)
            case t.Conditional(condition, then, otherwise):
                # Both arms must be integers, or the result is a real.
                if values := self._integers((condition, then, otherwise), facts):
                    return values[1] if values[0] else values[2]
            case t.Call(name, (argument,)) if name not in self._overloaded:
                if fact := self.fact(argument, facts):
                    return _summarised(name, fact)
            case t.Call("min" | "max" as name, (_, _) as pair) if name not in self._overloaded:
                if values := self._integers(pair, facts):
                    return int(_REDUCTIONS[name](values))
        return None

    def _connected(
        self, left: t.Expression, right: t.Expression, deciding: bool, facts: Facts
    ) -> int | None:
        """The method returns `left || right` if True is `deciding`, and else `left && right`."""
        first, second = self.truth(left, facts), self.truth(right, facts)
        if first == deciding or (second == deciding and _cannot_fail(left)):
            return int(deciding)
        return None if first is None or second is None else int(second)


def _cannot_fail(node: t.Expression) -> bool:
    """The function returns whether an expression only compares numbers and variables."""
    match node:
        case t.Unary("!" | "-", operand):
            return _cannot_fail(operand)
        case t.Binary(left, sign, right) if sign in (*_COMPARISONS, "&&", "||"):
            return _cannot_fail(left) and _cannot_fail(right)
    return isinstance(node, t.Name | t.Literal)


def _element(whole: Fact | None, indices: list[int] | None) -> Fact | None:
    """The function returns what is known of an array's element, if its indices are in range."""
    if whole is None or indices is None or len(indices) > whole.kind.array_rank:
        return None
    if not all(1 <= index <= size for index, size in zip(indices, whole.shape, strict=False)):
        return None
    place = tuple(index - 1 for index in indices)
    integers = None if whole.integers is None else whole.integers[place]
    kind = Kind(whole.kind.name, whole.kind.array_rank - len(place))
    return Fact(whole.shape[len(place) :], kind, integers)


def _operated(sign: str, left: int, right: int) -> int | None:
    """The function returns the result of an operator, if it is an integer."""
    if work := _COMPARISONS.get(sign) or _ARITHMETIC.get(sign):
        return int(work(left, right))
    if sign not in ("/", "%/%", "%") or right == 0:
        return None
    quotient = math.trunc(left / right)  # toward zero, as in C++
    return left - quotient * right if sign == "%" else quotient


def _summarised(function: str, of: Fact) -> int | None:
    """The function returns the result of one of Stan's that measure or reduce a container."""
    match function:
        case "size" if of.kind.array_rank:
            return of.shape[0]
        case "size" | "num_elements" if of.shape:
            return math.prod(of.shape)
        case "rows" | "cols" if of.shape:
            is_row = of.kind.name.endswith("row_vector")
            rows, columns = (1, *of.shape) if is_row else (*of.shape, 1)[:2]
            return rows if function == "rows" else columns
        case "sum" | "min" | "max" if of.integers is not None and len(of.shape) == 1:
            return int(_REDUCTIONS[function](of.integers)) if of.shape[0] else None
    return None
