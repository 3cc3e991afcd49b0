"""What the data say of a program's integers, and of its containers' sizes, before it runs.

An expression has a known value only if computing it can neither fail nor have an effect. So
whatever is known may be left out of the program.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stanvi._typing import AnyArray
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import INT, Kind

_LARGEST = 2**31 - 1  # of Stan's integers, beyond which its arithmetic is undefined
_MOST_CASES = 10_000  # combinations of values that one expression is worked out for
_MOST_JOINED = 8  # values of an integer where paths meet, so that a recursion's come to an end
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    **_COMPARISONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "min": np.minimum,
    "max": np.maximum,
}
# These round toward zero, as C++ does.
_DIVISIONS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("/", "%/%"), lambda left, right: np.trunc(left / right)),
    "%": np.fmod,
}
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {"sum": np.sum, "min": np.min, "max": np.max}


class Fact(NamedTuple):
    """A fact is what is known of one variable or expression."""

    shape: tuple[int, ...]  # the array's sizes, and then those of what it holds
    kind: Kind
    # For an array of integers its elements, and for one integer every value that it may have.
    integers: AnyArray | None = None

    def implies(self, other: "Fact") -> bool:
        """The method returns whether the other fact holds wherever this one does."""
        if self is other or self[:2] != other[:2] or other.integers is None:
            return self[:2] == other[:2]
        if self.integers is None or self.shape:
            return self.integers is not None and np.array_equal(self.integers, other.integers)
        return bool(np.isin(self.integers, other.integers).all())


Facts = dict[str, Fact]  # by the variable's name


def joined(one: Facts, other: Facts) -> Facts:
    """The function returns facts that hold wherever either of these does.

    Any of `one` that needn't be weakened stays the same object.
    """
    found = Facts()
    for name, fact in one.items():
        if (second := other.get(name)) is None or second[:2] != fact[:2]:
            continue
        if second.implies(fact):
            found[name] = fact
        elif fact.shape or fact.integers is None or second.integers is None:
            found[name] = fact._replace(integers=None)
        else:
            values = np.union1d(fact.integers, second.integers)
            found[name] = fact._replace(integers=values if len(values) <= _MOST_JOINED else None)
    return found


class Evaluator:
    """An evaluator works out expressions from facts about their variables."""

    def __init__(self, functions: Sequence[t.Function]) -> None:
        self._overloaded = {function.name for function in functions}

    def declared(self, declared: t.Type, facts: Facts) -> Fact | None:
        """The method returns the sizes that a declaration gives, if all are known."""
        sizes = [self._values(size, facts) for size in sizes_of(declared)]
        shape = tuple(int(size[0]) for size in sizes if size is not None and len(size) == 1)
        is_known = len(shape) == len(sizes) and min(shape, default=0) >= 0
        return Fact(shape, Kind.of(declared)) if is_known and not declared.members else None

    def _given(self, declare: t.Declare, data: Mapping[str, Any], facts: Facts) -> Fact | None:
        """The method returns what is known of a variable of the data, which may yet be wrong."""
        fact = self.declared(declare.type, facts)
        if fact is None or declare.type.name != "int":
            return fact
        value = np.zeros(fact.shape, int) if 0 in fact.shape else np.asarray(data.get(declare.name))
        is_right = value.shape == fact.shape and value.dtype.kind == "i"
        return fact._replace(integers=np.atleast_1d(value)) if is_right else fact

    def of_data(self, tree: t.Tree, data: Mapping[str, Any]) -> Facts:
        """The method returns what is known of the variables of the data block."""
        facts = Facts()
        for declare in t.found_in(t.Declare, *tree.block("data")):
            if fact := self._given(declare, data, facts):
                facts[declare.name] = fact
        return facts

    def steps(self, over: t.Expression, facts: Facts) -> Fact | None:
        """The method returns the values that a loop's variable may take, which may be none."""
        first, last = self._ends(over, facts)
        if first is None or last is None or last[-1] - first[0] >= _MOST_CASES:
            return None
        return Fact((), INT, np.arange(first[0], last[-1] + 1))

    def usual_count(self, over: t.Expression, facts: Facts) -> int | None:
        """The method returns about how many steps a loop takes, if its ends are known."""
        first, last = self._ends(over, facts)
        if first is None or last is None:
            return None
        return max(round(last.mean() - first.mean()) + 1, 0)

    def _ends(self, over: t.Expression, facts: Facts) -> tuple[AnyArray | None, AnyArray | None]:
        if not (isinstance(over, t.Range) and over.first and over.last):
            return None, None
        return self._values(over.first, facts), self._values(over.last, facts)

    def truth(self, condition: t.Expression, facts: Facts) -> bool | None:
        """The method returns whether a condition holds, or None if that isn't known."""
        values = self._values(condition, facts)
        return None if values is None or values.any() != values.all() else bool(values.all())

    def fact(self, node: t.Expression, facts: Facts) -> Fact | None:
        """The method returns what is known of an expression."""
        match node:
            case t.Name(name):
                return facts.get(name)
            case t.Indexed(base, (t.Range(None, None), column)):
                whole = self.fact(base, facts)
                return whole and _column(whole, self._cases([column], facts))
            case t.Indexed(base, indices):
                whole = self.fact(base, facts)
                return whole and _element(whole, self._cases(indices, facts))
        if (computed := self._computed(node, facts)) is None or np.abs(computed).max() > _LARGEST:
            return None
        return Fact((), INT, np.unique(computed).astype(np.int64))

    def _values(self, node: t.Expression, facts: Facts) -> AnyArray | None:
        """The method returns all that an expression may be, in order, if it is one integer."""
        fact = self.fact(node, facts)
        return None if fact is None or fact.shape else fact.integers

    def _cases(self, nodes: Sequence[t.Expression], facts: Facts) -> tuple[AnyArray, ...]:
        """The method returns each one's values on an axis of its own, or () if some are unknown."""
        known = [values for node in nodes if (values := self._values(node, facts)) is not None]
        is_few = math.prod(map(len, known)) <= _MOST_CASES
        return np.ix_(*known) if len(known) == len(nodes) and is_few else ()

    def _computed(self, node: t.Expression, facts: Facts) -> Any:
        """The method returns the integer or the integers that an expression may be, or None."""
        match node:
            case t.Literal(text) if (digits := text.replace("_", "")).isdecimal():
                return int(digits)
            case t.Unary(sign, operand) if (values := self._values(operand, facts)) is not None:
                return {"-": -values, "+": values, "!": values == 0}.get(sign)
            case t.Binary(left, "&&" | "||" as connective, right):
                return self._connected(left, right, connective == "||", facts)
            case t.Binary(left, sign, right) if operands := self._cases((left, right), facts):
                return _operated(sign, *operands)
            case t.Conditional(condition, then, otherwise):
                # Both arms must be integers, or the result is a real.
                if cases := self._cases((condition, then, otherwise), facts):
                    return np.where(*cases)
            case t.Call(name, (argument,)) if name not in self._overloaded:
                if fact := self.fact(argument, facts):
                    return _summarised(name, fact)
            case t.Call("min" | "max" as name, (_, _) as pair) if name not in self._overloaded:
                if operands := self._cases(pair, facts):
                    return _operated(name, *operands)
        return None

    def _connected(
        self, left: t.Expression, right: t.Expression, deciding: bool, facts: Facts
    ) -> Any:
        """The method returns `left || right` if True is `deciding`, and else `left && right`."""
        first, second = self._values(left, facts), self._values(right, facts)
        if first is not None and ((first != 0) == deciding).all():
            return int(deciding)
        if second is None or (first is None and not _cannot_fail(left)):
            return None
        may_decide = first is None or ((first != 0) == deciding).any()
        return np.append(second != 0, deciding) if may_decide else second != 0


def _cannot_fail(node: t.Expression) -> bool:
    """The function returns whether an expression only compares numbers and variables."""
    match node:
        case t.Unary("!" | "-", operand):
            return _cannot_fail(operand)
        case t.Binary(left, sign, right) if sign in (*_COMPARISONS, "&&", "||"):
            return _cannot_fail(left) and _cannot_fail(right)
    return isinstance(node, t.Name | t.Literal)


def _element(whole: Fact, indices: tuple[AnyArray, ...]) -> Fact | None:
    """The function returns what is known of an array's element, if its indices are in range."""
    if not 0 < len(indices) <= whole.kind.array_rank:
        return None
    pairs = zip(indices, whole.shape, strict=False)
    if not all(index.min() >= 1 and index.max() <= size for index, size in pairs):
        return None
    kind = Kind(whole.kind.name, whole.kind.array_rank - len(indices))
    element = Fact(whole.shape[len(indices) :], kind)
    if whole.integers is None or (element.shape and max(index.size for index in indices) > 1):
        return element
    found = whole.integers[tuple(index - 1 for index in indices)]
    values = found.reshape(element.shape) if element.shape else np.unique(found)
    return element._replace(integers=values)


def _column(whole: Fact, index: tuple[AnyArray, ...]) -> Fact | None:
    """The function returns what is known of `whole[:, index]`, for a table of known integers."""
    if whole.integers is None or len(whole.shape) != 2:
        return None
    return _element(Fact(whole.shape[::-1], whole.kind, whole.integers.T), index)


def _operated(operation: str, left: AnyArray, right: AnyArray) -> Any:
    """The function returns the results of an operation, if they are integers and it can't fail."""
    if operation in _DIVISIONS:
        return _DIVISIONS[operation](left, right) if right.all() else None
    return _OPERATIONS[operation](left, right) if operation in _OPERATIONS else None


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
            return (
                int(_REDUCTIONS[function](of.integers))
                if of.shape[0] or function == "sum"
                else None
            )
    return None
