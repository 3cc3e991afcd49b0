"""A program that stops where Stan would, on the sizes that the embedded engine lets pass.

Each rule that can't be proved becomes a `reject` whose message is marked as that of a mistake. Its
statement goes into the `else`, so that the engine never meets the wrong sizes, on which it may
crash. A guard thus runs exactly when the call that it guards does.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

from stanvi.stan.checks.rules import Rule, Term, family, function_of, is_positive, operands_of
from stanvi.stan.checks.sizes import Size, Sum, Value, measured
from stanvi.stan.checks.tracing import doubts_in
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import INT, Kind, Kinds, UnknownKindError, suffix_for
from stanvi.stan.language.program import Program
from stanvi.stan.language.writing import written
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import dependence_in
from stanvi.stan.passes.functions import drops_constants, has_effects, renamed
from stanvi.stan.passes.lowering import prepared
from stanvi.stan.passes.naming import as_written, fresh, start_numbering

OPENING = "a mistake at "  # of a guard's message
CLOSING = ". Stan would stop here."
_NEGATED = {"==": "!=", "<=": ">", ">=": "<"}
_LONGEST_QUOTE = 60  # characters of an expression, since the engine cuts a long message short
_UNQUOTABLE = str.maketrans('"\\\n', "'/ ")
_WITHOUT_STATEMENTS = {"data": "transformed data", "parameters": "model"}  # and where guards go


def guarded(program: Program, data: Mapping[str, Any], is_thorough: bool = False) -> Program:
    """The function returns the program with its guards, or the same object if it needs none.

    If `is_thorough`, it also guards what the engine refuses without saying where, and drops bounds
    whose sizes are in doubt. That serves only to explain an error.
    """
    start_numbering(program.code)
    with t.deep_recursion():
        tree = prepared(program.tree)
        try:
            writer = _Writer(program, tree, data, is_thorough)
            return program.with_tree(writer.whole()) if writer.doubts else program
        except UnknownKindError:  # for which the engine's own passes refuse the program
            return program


def certain_mistake(program: Program, data: Mapping[str, Any]) -> str:
    """The function returns the message of a guard that must fail if it is reached, or else ""."""
    start_numbering(program.code)
    with t.deep_recursion(), suppress(UnknownKindError):
        return next(_Writer(program, prepared(program.tree), data, True).failures(), "")
    return ""


class _Writer:
    def __init__(
        self, program: Program, tree: t.Tree, data: Mapping[str, Any], is_thorough: bool
    ) -> None:
        self._program, self._tree, self._is_thorough = program, tree, is_thorough
        self._kinds = Kinds(tree)
        self.doubts = {
            node: {self._unless_empty(node, rule): known for rule, known in rules.items()}
            for node, rules in doubts_in(tree, self._kinds, data, is_thorough).items()
        }
        self._helpers = list[t.Function]()
        self._lines, line = dict[t.Node, int](), 0
        for node in t.walk(tree) if self.doubts else ():
            line = node.line if isinstance(node, t.Statement) and node.line else line
            self._lines[node] = node.line or line

    def whole(self) -> t.Tree:
        """The method returns the tree with all its guards."""
        blocks = dict.fromkeys(t.TITLES, tuple[t.Statement, ...]())
        for title in t.TITLES:
            for statement in self._tree.block(title):
                if title in _WITHOUT_STATEMENTS and isinstance(statement, t.Declare):
                    blocks[_WITHOUT_STATEMENTS[title]] += tuple(self._of_bounds(statement))
                    blocks[title] += (self._without_doubted_bounds(statement),)
                else:
                    blocks[title] += tuple(self._statement(statement))
        return b.with_functions(self._tree.with_blocks(blocks), self._helpers)

    def failures(self) -> Iterator[str]:
        """The method yields the message for each rule that the data's integers alone break."""
        for node, rules in self.doubts.items():
            for rule, known in rules.items():
                numbers = [side.value.number for side in rule.sides(known)]
                if None not in numbers and all(each.truth(known) for each in rule.only_if):
                    words = self._message(node, rule, *(t.Literal(str(k)) for k in numbers))
                    yield "".join(w if isinstance(w, str) else written(w) for w in words)

    def _unless_empty(self, node: t.Node, rule: Rule) -> Rule:
        """The method returns the rule for arrays with elements, since only those have sizes."""
        outer = [
            is_positive(Term(position, k))
            for position, axis in filter(None, (*rule.terms, rule.size))
            if axis
            for k in range(min(axis, self._kinds.of(operands_of(node)[position]).array_rank))
        ]
        return rule._replace(only_if=(*outer, *rule.only_if))

    def _statement(self, node: t.Statement) -> list[t.Statement]:
        steps = list[t.Statement]()  # guards, and the temporaries that they measure

        def part(child: t.Node) -> Any:
            if isinstance(child, t.Block):
                return t.with_children(child, self._statement)
            if isinstance(node, t.Function):
                return child
            is_target = isinstance(node, t.Assign) and child is node.target
            return self._expression(child, None if isinstance(node, t.While) else steps, is_target)

        if isinstance(node, t.Block):
            return [t.with_children(node, self._statement)]
        changed = t.with_children(node, part)
        if isinstance(changed, t.Declare):
            return self._declaration(node, changed, steps)
        if node in self.doubts:
            changed = self._with_guards(
                node, changed, steps, keeps_first=isinstance(node, t.Assign)
            )
        return _after(steps, changed)

    def _declaration(
        self, node: t.Statement, changed: t.Declare, steps: list[t.Statement]
    ) -> list[t.Statement]:
        """A variable must stay in its scope, so it may have to get its value in a second step."""
        of_bounds = self._of_bounds(node)
        declared = self._without_doubted_bounds(node, changed)
        is_size = Kind.of(changed.type) == INT and all(isinstance(step, t.If) for step in steps)
        if is_size and not self._is_thorough:  # which the engine must know as it loads
            return [*steps, declared, *of_bounds]
        if not changed.value:
            return [*_after(steps, b.block()) * bool(steps), declared, *of_bounds]
        last = len(operands_of(node)) - 1
        if rules := [r for r in self.doubts.get(node, ()) if r.size and r.size.position == last]:
            changed = self._with_guards(node, changed, steps, keeps_first=True, rules=rules)
        if not steps:
            return [declared, *of_bounds]
        assert changed.value
        assigned = replace(b.assign(changed.name, changed.value), line=node.line)
        return [replace(declared, value=None), *_after(steps, assigned), *of_bounds]

    def _bound_rules(self, node: t.Statement) -> list[Rule]:
        count = len(node.type.constraints) if isinstance(node, t.Declare) else 0
        return [r for r in self.doubts.get(node, ()) if r.size and r.size.position <= count]

    def _of_bounds(self, node: t.Statement) -> list[t.Statement]:
        """The method returns the guards on a declaration's bounds, which follow it."""
        steps = list[t.Statement]()
        if rules := self._bound_rules(node):
            self._with_guards(node, node, steps, keeps_first=True, rules=rules)
        return [b.block(*steps)] * bool(steps)

    def _without_doubted_bounds(self, node: t.Statement, changed: Any = None) -> Any:
        changed = changed or node
        if self._is_thorough and self._bound_rules(node):
            return replace(changed, type=replace(changed.type, constraints=()))
        return changed

    def _expression(
        self, node: Any, steps: list[t.Statement] | None, is_target: bool = False
    ) -> Any:
        """The method adds the expression's guards to `steps`.

        That is None where the statement may run without it, as in an arm of `c ? a : b`. There the
        guards go into a function of their own.
        """
        is_lazy = isinstance(node, t.Conditional) or (
            isinstance(node, t.Binary) and node.operator in ("&&", "||")
        )
        first = next(iter(t.children(node)), None)
        changed = t.with_children(
            node,
            lambda child: self._expression(
                child,
                None if is_lazy and child is not first else steps,
                is_target and child is first,
            ),
        )
        if node not in self.doubts:
            return changed
        operands = operands_of(node)
        has_order = any(has_effects(operands[k]) for k in self._unmeasured(node, self.doubts[node]))
        if steps is not None and not has_order:
            return self._with_guards(node, changed, steps, keeps_first=is_target)
        return changed if is_target else self._in_function(node, changed)

    def _unmeasured(self, node: t.Node, rules: Iterable[Rule]) -> set[int]:
        """The method returns the operands that must be held in a variable to be measured."""
        return {
            term.position
            for rule in rules
            for part in (rule, *rule.only_if)
            for term in filter(None, (*part.terms, part.size))
            if not term.of(self.doubts[node][rule]).counted
        }

    def _with_guards(
        self,
        node: t.Node,
        changed: t.AnyNode,
        steps: list[t.Statement],
        keeps_first: bool = False,
        rules: Sequence[Rule] = (),
    ) -> t.AnyNode:
        """The method adds a node's guards to `steps`, and returns it with the operands they hold.

        `changed` is the node with its parts guarded. If it `keeps_first`, it assigns to that one.
        """
        rules = rules or list(self.doubts[node])
        operands, known = operands_of(changed), list(self.doubts[node][rules[0]])
        held = dict[t.Node, t.Expression]()
        for k in sorted(self._unmeasured(node, rules)):
            kind = self._kinds.of(operands_of(node)[k])
            if (k or not keeps_first) and not self._may_be_dropped(node, k):
                held[operands[k]] = name = t.Name(fresh("held"))
                steps += b.temporary(kind, name.name, operands[k])
            known[k] = _variable(held.get(operands[k], operands[k]), kind)
        steps += (self._guard(node, rule, known) for rule in rules)
        return _with_operands(changed, held)

    def _may_be_dropped(self, node: t.Node, position: int) -> bool:
        """The method returns whether an operand may be data to a `~`, as no temporary is.

        The guard then evaluates it again, which for data costs nothing after loading.
        """
        operand = operands_of(node)[position]
        is_plain = drops_constants(node) and not has_effects(operand)
        return is_plain and not dependence_in(self._tree).must_vary(operand)

    def _in_function(self, node: t.Expression, changed: t.Expression) -> t.Call:
        """The method returns a call of a new function that guards the node and evaluates it."""
        kinds = [self._kinds.of(each) for each in operands_of(node)]
        is_density = drops_constants(node)
        if is_density and function_of(node).endswith("_lpdf") and kinds[0].name == "int":
            kinds[0] = kinds[0]._replace(name="real")
        names = [t.Name(f"x{k}") for k in range(len(kinds))]
        known = [_variable(name, kind) for name, kind in zip(names, kinds, strict=True)]
        guards = [self._guard(node, rule, known) for rule in self.doubts[node]]
        given = operands_of(changed)
        inner = _with_operands(changed, dict(zip(given, names, strict=True)))
        name = fresh(f"guarded{function_of(node)[-5:] if is_density else suffix_for(inner)}")
        parameters = (t.Declare(k.unsized, n.name) for k, n in zip(kinds, names, strict=True))
        body = b.block(*_after(guards, t.Jump("return", inner)))
        self._helpers.append(t.Function(self._kinds.of(node).unsized, name, (*parameters,), body))
        if is_density and isinstance(changed, t.Call):
            return renamed(changed, name)
        return b.call(name, *given)

    def _guard(self, node: t.Node, rule: Rule, known: Sequence[Value]) -> t.If:
        def compared(each: Rule, relation: str) -> list[t.Expression]:
            left, right = sides(each)
            within = (size for side in each.sides(known) for size in side.within)
            return [
                *(t.Binary(size, ">", b.ZERO) for size in within),
                t.Binary(left, relation, right),
            ]

        def sides(each: Rule) -> list[t.Expression]:
            left, right = (side.counted for side in each.sides(known))
            assert left
            assert right
            (first, *_) = each.terms
            if first.axis is None and known[first.position].shape:  # several indices
                left = b.call("min" if each.relation == ">=" else "max", left)
            return [left, right]

        tests = [test for each in rule.only_if for test in compared(each, each.relation)]
        tests += compared(rule, _NEGATED[rule.relation])
        distinct = {written(test): test for test in tests}.values()
        condition = reduce(lambda left, right: t.Binary(left, "&&", right), distinct)
        words = self._message(node, rule, *sides(rule))
        parts = (
            t.Literal(f'"{w.translate(_UNQUOTABLE)}"') if isinstance(w, str) else w for w in words
        )
        return b.reject_if(condition, *parts)

    def _message(
        self, node: t.Node, rule: Rule, left: t.Expression, right: t.Expression
    ) -> list[str | t.Expression]:
        operands = operands_of(node)

        def said(term: Term, count: t.Expression) -> list[str | t.Expression]:
            name, kind = _quoted(operands[term.position]), self._kinds.of(operands[term.position])
            inner = (term.axis or 0) - kind.array_rank
            name = f"each element of {name}" if term.axis and kind.array_rank else name
            if kind.inner_rank == 2 and inner >= 0:
                return [f"{name} has ", count, (" rows", " columns")[inner]]
            return [f"{name} has size ", count]

        first, place = rule.terms[0], self._program.place(self._lines[node])
        opening = f"{OPENING}{place}: in {_subject(node)}, "
        if rule.relation == "==":
            assert rule.size
            match = ", but they must match in size" + CLOSING
            return [opening, *said(first, left), " and ", *said(rule.size, right), match]
        if first.axis is not None:
            limit = (
                [", but ", *said(rule.size, right)] if rule.size else [", but must not be empty"]
            )
            return [opening, *said(first, left), *limit, CLOSING]
        index = _quoted(operands[first.position])
        if rule.offset > 0:
            return [opening, f"the length {index} is negative{CLOSING}"]
        if len(rule.terms) > 1:
            index += f" + {_quoted(operands[rule.terms[1].position])} - 1"
        elif rule.offset:  # the end of an array, just past which a slice may begin
            left = t.Binary(left, "+", b.ONE)
        limit = said(rule.size, right) if rule.size else ["it must be at least 1"]
        named = "" if re.fullmatch(r"-?\d+", index) else f" ({index})"
        noun = "size " if function_of(node).endswith(("_constrain", "_jacobian")) else "index "
        return [opening, noun, left, f"{named} is out of range: ", *limit, CLOSING]


def _after(steps: Sequence[t.Statement], last: t.Statement) -> list[t.Statement]:
    """The function returns a statement that runs `last` if every guard among the steps holds."""
    statements = [last]
    for step in reversed(steps):
        if isinstance(step, t.If):
            statements = [replace(step, otherwise=b.block(*statements), line=last.line)]
        else:
            statements.insert(0, step)
    return [t.Block(tuple(statements), line=last.line)] if len(statements) > 1 else statements


def _variable(name: t.Expression, kind: Kind) -> Value:
    values = [Sum.unknown() for _ in range(kind.rank)]
    return Value(measured(name, kind, values), Size(Sum.unknown(), name))


def _with_operands(node: t.AnyNode, new: Mapping[Any, t.Expression]) -> t.AnyNode:
    def swap(child: t.Node) -> t.Node:
        return t.with_children(child, swap) if isinstance(child, t.Range) else new.get(child, child)

    return t.with_children(node, swap)


def _subject(node: t.Node) -> str:
    match node:
        case t.Call() | t.Tilde():
            return family(function_of(node))
        case t.Declare(_, name):
            return f"the declaration of {as_written(name)}"
        case t.Assign():
            return "an assignment"
    return _quoted(node)


def _quoted(node: t.Node) -> str:
    text = as_written(written(node))
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
