"""Follows the integers and the sizes through a program, to find which rules may be broken.

It begins from the data's integers, and goes through each function once for each set of sizes that
it is called with. What it proves needs no guard, and that is nearly everything.
"""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from stanvi.stan.checks import sizes
from stanvi.stan.checks.rules import (
    Rule,
    function_of,
    has_rules,
    is_univariate_draw,
    operands_of,
    rules_for,
)
from stanvi.stan.checks.sizes import ONE, Shape, Size, Sum, Value
from stanvi.stan.checks.steps import Steps
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import EFFECTS, Kind, Kinds, normalised
from stanvi.stan.language.writing import CONDITIONED
from stanvi.stan.passes.functions import mentioned_in

Doubts = dict[t.Node, dict[Rule, Sequence[Value]]]  # with what is known of the node's operands

_FOLDED: dict[str, Callable[[int, int], int]] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt,
    ">=": operator.ge, "*": operator.mul, "max": max, "min": min,
}  # fmt: skip
_NUMBERS = {"sum", "prod", "mean", "sd", "variance", "max", "min", "dot_product", "dot_self"}
_MOST_CONTEXTS = 50  # of one function, after which it is traced once for any sizes


def doubts_in(tree: t.Tree, kinds: Kinds, data: Mapping[str, Any], is_thorough: bool) -> Doubts:
    """The function returns the rules that it can't prove. No two variables may share a name."""
    tracer = _Tracer(tree, kinds, data, is_thorough)
    with t.deep_recursion():
        for title in t.TITLES[1:]:
            for statement in tree.block(title):
                tracer.run(statement)
    return tracer.doubts


class _Tracer:
    def __init__(
        self, tree: t.Tree, kinds: Kinds, data: Mapping[str, Any], is_thorough: bool
    ) -> None:
        self.doubts: Doubts = {}
        self._kinds, self._data, self._is_thorough = kinds, data, is_thorough
        self._given = set(tree.block("data"))
        targets = (node.target for node in t.found_in(t.Assign, tree))
        self._replaced = {target.name for target in targets if isinstance(target, t.Name)}
        self._variables = dict[str, Value]()
        self._arrays = dict[Sum, np.ndarray]()  # of integers in the data, by their symbols
        self._symbols = dict[Hashable, Sum]()  # so that the same computation gets the same one
        self._steps = Steps()
        self._repeatable = dict[t.Node, bool]()
        self._ranks = dict[Hashable, int]()
        self._functions = dict[str, list[t.Function]]()
        for function in tree.functions:
            self._functions.setdefault(function.name, []).append(function)
        self._results = {f: dict[Hashable, Sequence[Sum | None]]() for f in tree.functions}
        self._running = dict[t.Function, list[Shape]]()  # with the shapes that each has returned

    def run(self, node: t.Statement) -> None:
        match node:
            case t.Declare():
                self._declare(node)
            case t.Assign(target, sign, value):
                operands = [self._value(target), self._value(value)]
                self._check(node, operands)
                self._forget(node)
                if isinstance(target, t.Name) and sign == "=" and target.name in self._variables:
                    self._hold(target.name, operands[1].content)
            case t.Tilde(_, arguments, truncation):
                self._called(node, [self._value(each) for each in arguments])
                for bound in t.children(truncation) if truncation else ():
                    self._value(bound)
                for name in mentioned_in(t.Tilde(node.distribution, (), truncation)):
                    for function in self._functions.get(name, ()):
                        if name.endswith("cdf"):
                            self._enter(function, ())
            case t.Block(statements):
                for statement in statements:
                    self.run(statement)
            case t.If(condition, then, otherwise):
                truth = self._truth(condition)
                for arm in filter(None, _taken(truth, then, otherwise)):
                    self.run(arm)
                    if truth is None:
                        self._forget(arm)
            case t.For(name, over, body):
                self._forget(body)
                bounds = t.children(over) if isinstance(over, t.Range) else [over]
                first, *last = [self._value(each) for each in bounds]
                inner = first.shape[1:]
                kind = self._kinds.element(over)
                self._bind(name, kind, [size.value for size in inner[: kind.rank]], None)
                if last:
                    counter = self._variables[name].number.value
                    self._steps.add_counter(counter, first.number.value, last[0].number.value)
                self.run(body)
                self._forget(body)
            case t.While(condition, body):
                self._forget(body)
                self._value(condition)
                self.run(body)
                self._forget(body)
            case t.Jump(_, value) if value:
                shape = self._value(value).shape
                next(reversed(self._running.values())).append(shape)
            case t.Evaluate(call):
                self._called(call, [self._value(each) for each in call.arguments])

    def _declare(self, node: t.Declare) -> None:
        kind = Kind.of(node.type)
        declared = [self._value(size).number for size in sizes_of(node.type)]
        operands = [Value(tuple(declared)), *map(self._value, operands_of(node)[1:])]
        self._check(node, operands)
        values = [size.value for size in declared]
        if Sum.of(0) in values and (node.value or node.name in self._replaced):
            # An empty container takes the sizes of what is assigned to it.
            is_known = node.name not in self._replaced and len(operands[-1].shape) == kind.rank
            shape = operands[-1].shape if is_known else sizes.unknown_shape(kind.rank)
            values = [size.value for size in shape]
        content = operands[-1].content if node.value else None
        if node in self._given and kind.name == "int" and node.name in self._data:
            given = np.asarray(self._data[node.name])
            if given.dtype.kind in "iu" and given.ndim == kind.rank:
                content = Size(Sum.unknown()) if kind.rank else Size.of(int(given))
                self._arrays[content.value] = given
        self._bind(node.name, kind, values, content)

    def _bind(self, name: str, kind: Kind, values: Sequence[Sum], content: Size | None) -> None:
        shape = sizes.measured(t.Name(name), kind, values)
        is_integer = kind.name == "int"
        self._variables[name] = Value(shape, Size(Sum.unknown()) if is_integer else None)
        self._hold(name, content)

    def _hold(self, name: str, content: Size | None) -> None:
        """The method notes a variable's new content, if it holds integers."""
        if (variable := self._variables[name]).content:
            value = content.value if content else Sum.unknown()
            self._variables[name] = variable._replace(content=Size(value, t.Name(name)))

    def _forget(self, node: t.Statement) -> None:
        for name in t.assigned_in(node) & self._variables.keys():
            self._hold(name, None)

    def _truth(self, condition: t.Expression) -> bool | None:
        content = self._value(condition).content
        return None if not content or content.value.number is None else bool(content.value.number)

    def _check(self, node: t.Node, operands: Sequence[Value]) -> None:
        for rule in rules_for(node, operands, self._kinds, self._is_thorough):
            if rule.is_proved(operands):
                continue
            excesses = self._steps.values_of(rule.excess(operands))
            if excesses is None or not rule.allows(excesses):
                self.doubts.setdefault(node, {})[rule] = operands

    def _value(self, node: t.Node) -> Value:
        match node:
            case t.Name(name) if name in self._variables:
                return self._variables[name]
            case t.Name():  # a function that is given to another, or the target
                return Value()
            case t.Literal(text):
                return Value((), Size.of(int(text)) if text.isdecimal() else None)
            case t.Conditional(condition, then, otherwise):
                arms = [self._value(arm) for arm in _taken(self._truth(condition), then, otherwise)]
                shape = _shared([arm.shape for arm in arms])
                content = arms[0].content if len(arms) == 1 else None
                return Value(shape, self._number(node, content.value if content else None))
            case t.Binary(left, "&&" | "||" as sign, right):
                first, decisive = self._truth(left), sign == "||"
                second = first if first == decisive else self._truth(right)
                is_known = second == decisive or None not in (first, second)
                return Value(
                    (), self._number(node, Sum.of(int(bool(second))) if is_known else None)
                )
            case t.Indexed():
                return self._indexed(node)
            case t.Container("{}" | "[]", items):
                parts = [self._value(item) for item in items]
                self._check(node, parts)
                inner = (Size(size.value) for size in parts[0].shape) if parts else ()
                return Value((Size.of(len(parts)), *inner))
            case t.Call() | t.Binary() | t.Unary():
                return self._called(node, [self._value(each) for each in operands_of(node)])
        assert isinstance(node, t.Expression)
        for part in t.children(node):
            self._value(part)
        return Value(sizes.unknown_shape(self._kinds.of(node).rank))

    def _indexed(self, node: t.Indexed) -> Value:
        operands = [self._value(each) for each in operands_of(node)]
        self._check(node, operands)
        (base, *given), shape = operands, list[Size]()
        places = iter(given)
        for index, size in zip(node.indices, base.shape, strict=False):
            if not isinstance(index, t.Range):
                shape += next(places).shape
            elif index.first or index.last:
                first = next(places).number if index.first else ONE
                shape.append(sizes.span(first, next(places).number if index.last else size))
            else:
                shape.append(size)
        rest = base.shape[len(node.indices) :]
        if shape or not base.content:
            return Value((*shape, *rest))
        symbol = self._symbol("[]", operands)
        if base.content.value in self._arrays and not rest:
            indices = [each.number.value for each in given]
            self._steps.add_element(symbol, self._arrays[base.content.value], indices)
            if not any(index.newest for index in indices):  # so the element is a constant
                found = self._steps.values_of(symbol)
                symbol = symbol if found is None else Sum.of(int(found[0]))
        return Value(rest, self._number(node, symbol))

    def _called(self, node: t.Node, operands: Sequence[Value]) -> Value:
        name = function_of(node, self._functions)
        if callees := self._callees(node, name, operands):
            shapes = [self._enter(function, operands) for function in callees]
            if not isinstance(node, t.Expression):
                return Value()
            if len(set(map(len, shapes))) > 1:
                return Value(sizes.unknown_shape(self._kinds.of(node).rank))
            return Value(_shared(shapes))
        self._check(node, operands)
        arguments = operands_of(node)
        for argument in arguments:
            if isinstance(argument, t.Name) and argument.name not in self._variables:
                for function in self._functions.get(normalised(argument.name), ()):
                    self._enter(function, _handed_on(name, operands))
        if not isinstance(node, t.Expression) or name in ("print", "reject", "fatal_error"):
            return Value()

        def is_row(position: int) -> bool:
            return self._kinds.of(arguments[position]).name.endswith("row_vector")

        is_nested = name == "size" and len(operands[0].shape) > 1
        if is_nested and self._kinds.of(arguments[0]).array_rank:
            return Value((), self._number(node, operands[0].shape[0].value))
        if (size := _measure(name, operands, is_row)) is not None:
            return Value((), self._number(node, size))
        if name in _NUMBERS or name.endswith(CONDITIONED):
            shape: Shape | None = ()
        elif not name.isidentifier() or is_univariate_draw(name):
            shape = sizes.elementwise(operands) if operands else ()
        elif (shape := sizes.result_of(name, operands, is_row)) is None:
            key = name, *(len(each.shape) for each in operands)
            if key not in self._ranks:
                self._ranks[key] = self._kinds.of(node).rank
            shape = sizes.unknown_shape(self._ranks[key])
        if shape:
            return Value(shape)
        return Value((), self._number(node, self._computed(node, name, operands)))

    def _computed(self, node: t.Expression, name: str, operands: Sequence[Value]) -> Sum | None:
        """The method returns a number that is made of integers, or None for any other."""
        if name.endswith("_rng") or not operands or not all(each.content for each in operands):
            return None
        sign = node.operator if isinstance(node, t.Binary | t.Unary) else name
        values = [each.number for each in operands]
        match sign, values, [each.value.number for each in values]:
            case "+" | "-", [*first, last], _ if not any(each.shape for each in operands):
                start = first[0] if first else sizes.ZERO
                return start.value.plus(last.value, 1 if sign == "+" else -1)
            case "!", _, [int(number)]:
                return Sum.of(int(not number))
            case _, _, [int(one), int(other)] if sign in _FOLDED:
                return Sum.of(int(_FOLDED[sign](one, other)))
            case "*", [one, other], numbers if numbers != [None, None]:
                return sizes.product(one, other).value
        return self._symbol(sign, operands)

    def _symbol(self, operation: str, operands: Sequence[Value]) -> Sum:
        key = operation, *(each.number.value for each in operands)
        return self._symbols.setdefault(key, Sum.unknown())

    def _number(self, node: t.Expression, value: Sum | None) -> Size:
        return Size(value or Sum.unknown(), node if self._is_repeatable(node) else None)

    def _is_repeatable(self, node: t.Node) -> bool:
        """The method returns whether a guard may evaluate it again, with no effect."""
        if node not in self._repeatable:
            name = function_of(node)
            is_plain = not (name in self._functions or name.endswith(EFFECTS))
            self._repeatable[node] = is_plain and all(map(self._is_repeatable, t.children(node)))
        return self._repeatable[node]

    def _callees(self, node: t.Node, name: str, operands: Sequence[Value]) -> list[t.Function]:
        """The method returns those of the program's functions that the node may call."""
        if not isinstance(node, t.Call | t.Tilde) or name not in self._functions:
            return []
        ranks = [len(each.shape) for each in operands]
        fitting = [
            function
            for function in self._functions[name]
            if ranks == [Kind.of(parameter.type).rank for parameter in function.parameters]
        ]
        if fitting and has_rules(name):  # so it overloads a function of Stan's library
            return list(filter(None, [self._kinds.overload(t.Call(name, node.arguments))]))
        return fitting

    def _enter(self, function: t.Function, operands: Sequence[Value]) -> Shape:
        """The method returns the shape of the result. Operands that don't fit may be anything."""
        results, kinds = self._results[function], [Kind.of(p.type) for p in function.parameters]
        fits = [kind.rank for kind in kinds] == [len(each.shape) for each in operands]
        is_any = not fits or function in self._running or len(results) >= _MOST_CONTEXTS
        key = () if is_any else (*map(_context, kinds, operands),)
        rank = Kind.of(function.result).rank
        if key not in results:
            results[key] = [None] * rank  # for a call from within
            if is_any:
                operands = [Value(sizes.unknown_shape(kind.rank)) for kind in kinds]
            newest = Sum.unknown().newest
            outer, running = self._variables, self._running
            self._variables = {}
            self._running = {f: shapes for f, shapes in running.items() if f is not function}
            self._running[function] = returned = list[Shape]()
            for parameter, kind, given in zip(function.parameters, kinds, operands, strict=True):
                self._bind(parameter.name, kind, [s.value for s in given.shape], given.content)
            self.run(function.body or t.Block(()))
            self._variables, self._running = outer, running
            if returned and not is_any:  # a symbol made in this call may differ in the next
                values = (size.value for size in _shared(returned))
                results[key] = [value if value.newest < newest else None for value in values]
        return tuple(Size(value or Sum.unknown()) for value in results[key])


def _taken(truth: bool | None, then: Any, otherwise: Any) -> list[Any]:
    return [then, otherwise] if truth is None else [then if truth else otherwise]


def _shared(shapes: Sequence[Shape]) -> Shape:
    """The function returns the sizes on which all of these agree, and unknown ones for the rest."""
    each_axis = ({size.value for size in axis} for axis in zip(*shapes, strict=False))
    return tuple(Size(found.pop() if len(found) == 1 else Sum.unknown()) for found in each_axis)


def _context(kind: Kind, operand: Value) -> Hashable:
    content = operand.number.value if kind.name == "int" else None
    return content, *(size.value for size in operand.shape)


def _handed_on(name: str, operands: Sequence[Value]) -> Sequence[Value]:
    """The function returns the arguments of a function that is given to another, if it knows."""
    if not name.startswith("reduce_sum"):
        return ()
    first, last = Size(Sum.unknown()), Size(Sum.unknown())
    part = Value((sizes.span(first, last), *operands[1].shape[1:]))
    return [part, Value((), first), Value((), last), *operands[3:]]


def _measure(name: str, operands: Sequence[Value], is_row: Callable[[int], bool]) -> Sum | None:
    """The function returns what `size`, `rows` and the like give, or None for any other."""
    shape = operands[0].shape if operands else ()
    match name, len(shape):
        case ("size", 1) | ("rows", 2):
            return shape[0].value
        case "cols", 2:
            return shape[1].value
        case "rows" | "cols", 1:
            return (shape[0] if is_row(0) == (name == "cols") else ONE).value
        case "num_elements", _:
            return reduce(sizes.product, shape, ONE).value
    return None
