"""A program without the branches that its data switch off, or the functions that only they reach.

A package often ships one program for all its models, and chooses among them by integers in the
data. Most of its text is then never run, yet would be rewritten and compiled, and might be refused.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.flags.facts import Evaluator, Fact, Facts, joined
from stanvi.stan.passes.functions import mentioned_in
from stanvi.stan.passes.loops.recurrences import marked_if_long

_STOPS = "reject", "fatal_error"


def pruned(tree: t.Tree, data: Mapping[str, Any]) -> t.Tree:
    """The function returns a tree that means the same as this valid one, for these data alone."""
    with t.deep_recursion():
        return _Pruner(tree, data).tree


class _Pruner:
    """A pruner follows a program in the order that it runs, with what is known at each statement.

    A function is pruned by what holds at all of its calls that are left. Each further call can
    only make that less, and then the function is pruned again.
    """

    def __init__(self, tree: t.Tree, data: Mapping[str, Any]) -> None:
        self._evaluator = Evaluator(tree.functions)
        self._counts = dict[t.For, int]()  # of the steps of the loops that are left
        self._overloads = dict[str, list[t.Function]]()
        for function in tree.functions:
            if function.body:
                self._overloads.setdefault(function.name, []).append(function)
        self._arguments = dict[t.Function, Facts]()
        self._waiting = dict[t.Function, None]()
        blocks = self._blocks(tree, data)
        done = dict[t.Function, t.Function]()
        while self._waiting:
            function, _ = self._waiting.popitem()
            done[function] = self._function(function)
        blocks["functions"] = tuple(done[each] for each in tree.functions if each in done)
        changed = {title: new for title, new in blocks.items() if new != tree.block(title)}
        self.tree = tree.with_blocks(changed) if changed else tree

    def _blocks(self, tree: t.Tree, data: Mapping[str, Any]) -> dict[str, tuple[t.Statement, ...]]:
        """The method returns the statements that are left of each block after the data's."""
        facts = self._evaluator.of_data(tree, data)
        self._note_calls(tree.block("data"), facts)
        return {title: self._statements(tree.block(title), facts) for title in t.TITLES[2:]}

    def _function(self, function: t.Function) -> t.Function:
        assert function.body
        body = self._block(function.body, dict(self._arguments[function]))
        if body is function.body:
            return function
        if function.result.name != "void" and not _ends(body):  # its `return` was in a loop
            never = t.Evaluate(b.call("reject", t.Literal('""')))
            body = replace(body, statements=(*body.statements, never))
        return replace(function, body=body)

    def _block(self, block: t.Block, facts: Facts) -> t.Block:
        statements = self._statements(block.statements, facts)
        return block if statements == block.statements else replace(block, statements=statements)

    def _statements(
        self, statements: Sequence[t.Statement], facts: Facts
    ) -> tuple[t.Statement, ...]:
        """The method returns those that are left, and brings `facts` up to their end."""
        left = list[t.Statement]()
        for statement in statements:
            left += self._statement(statement, facts)
            if left and _jumps(left[-1]):
                break
        return tuple(left)

    def _statement(self, node: t.Statement, facts: Facts) -> Sequence[t.Statement]:
        match node:
            case t.Block():
                return [self._block(node, facts)]
            case t.If():
                return self._branch(node, facts)
            case t.For() | t.While():
                return self._loop(node, facts)
            case t.Declare() | t.Assign() | t.Jump() if node.value:
                value = self._chosen(node.value, facts)
                node = node if value is node.value else replace(node, value=value)
        self._note_calls([node], facts)
        match node:
            case t.Declare(declared, name, given):
                _learn(facts, name, self._evaluator.declared(declared, facts))
                if given:
                    self._assign(name, given, facts)
            case t.Assign(t.Name(name) as variable, sign, value):
                result = value if sign == "=" else t.Binary(variable, sign[:-1], value)
                self._assign(name, result, facts)
            case t.Assign():
                _forget(facts, t.assigned_in(node))
        return [node]

    def _assign(self, name: str, value: t.Expression, facts: Facts) -> None:
        found = self._evaluator.fact(value, facts)
        _forget(facts, [name])
        if found and name in facts and found[:2] == facts[name][:2]:
            facts[name] = found

    def _chosen(self, value: t.Expression, facts: Facts) -> t.Expression:
        """The method returns the arm that is taken, of a value that is stored or returned.

        Elsewhere the other arm could matter, since it has a say in the type.
        """
        while isinstance(value, t.Conditional):
            if (truth := self._evaluator.truth(value.condition, facts)) is None:
                break
            value = value.then if truth else value.otherwise
        return value

    def _branch(self, node: t.If, facts: Facts) -> Sequence[t.Statement]:
        if (truth := self._evaluator.truth(node.condition, facts)) is not None:
            arm = node.then if truth else node.otherwise
            if arm is None:
                return []
            arm = self._block(arm, facts)
            is_scope = any(isinstance(each, t.Declare) for each in arm.statements)
            return [arm] if is_scope else arm.statements
        self._note_calls([node.condition], facts)
        after_then = dict(facts)
        then = self._block(node.then, after_then)
        otherwise = node.otherwise and self._block(node.otherwise, facts)
        after = joined(facts, after_then)
        facts.clear()
        facts.update(after)
        if then is node.then and otherwise is node.otherwise:
            return [node]
        has_otherwise = otherwise and otherwise.statements
        return [replace(node, then=then, otherwise=otherwise if has_otherwise else None)]

    def _loop(self, node: t.For | t.While, facts: Facts) -> Sequence[t.Statement]:
        head = node.over if isinstance(node, t.For) else node.condition
        if isinstance(node, t.While) and self._evaluator.truth(head, facts) is False:
            return []
        _forget(facts, t.assigned_in(node.body))  # which the end of a range is computed anew from
        steps = self._evaluator.steps(head, facts)
        if steps and steps.integers is not None and not len(steps.integers):
            return []
        self._note_calls([head], facts)
        within = dict(facts)
        if isinstance(node, t.For):
            _learn(within, node.name, steps)
        body = self._block(node.body, within)
        loop = node if body is node.body else replace(node, body=body)
        if not isinstance(loop, t.For):
            return [loop]
        self._counts[loop] = self._evaluator.usual_count(head, facts) or 1
        return [marked_if_long(loop, self._counts)]

    def _note_calls(self, nodes: Sequence[t.Node], facts: Facts) -> None:
        for node in t.walk(*nodes) if self._overloads else ():
            match node:
                case t.Call(name, arguments):
                    self._note(normalised(name), arguments, facts)
                case t.Name(name):  # a solver gives the function what it likes
                    self._note(normalised(name), None, facts)
                case t.Tilde(name, arguments, truncation):
                    for meant in mentioned_in(t.Tilde(name, (), truncation)):
                        self._note(meant, None if truncation else arguments, facts)

    def _note(self, name: str, arguments: Sequence[t.Expression] | None, facts: Facts) -> None:
        """The method takes in a call, for every overload that has as many parameters."""
        for function in self._overloads.get(name, ()):
            if arguments is not None and len(arguments) != len(function.parameters):
                continue
            known = Facts()
            for parameter, argument in zip(function.parameters, arguments or (), strict=False):
                fact = self._evaluator.fact(argument, facts)
                if fact and fact.kind == Kind.of(parameter.type):  # and so is not promoted
                    known[parameter.name] = fact
            before = self._arguments.get(function)
            self._arguments[function] = now = known if before is None else joined(before, known)
            if before is None or any(now.get(name) is not fact for name, fact in before.items()):
                self._waiting[function] = None


def _learn(facts: Facts, name: str, fact: Fact | None) -> None:
    """The function replaces what was known of an earlier variable of that name."""
    facts.pop(name, None)
    if fact:
        facts[name] = fact


def _forget(facts: Facts, names: Iterable[str]) -> None:
    """The function leaves only the sizes of variables that may have been assigned to.

    An empty container loses those too, since it takes the sizes of what it is given. So does an
    array of containers, whose elements' sizes an assignment needn't compare.
    """
    for name in names:
        if (fact := facts.pop(name, None)) and 0 not in fact.shape and not fact.kind.is_nested:
            facts[name] = fact._replace(integers=None)


def _jumps(statement: t.Statement) -> bool:
    """The function returns whether a statement is a jump, or a block whose last one is."""
    while isinstance(statement, t.Block) and statement.statements:
        statement = statement.statements[-1]
    return isinstance(statement, t.Jump)


def _ends(statement: t.Statement | None) -> bool:
    """The function returns whether a statement plainly returns or stops, on every path."""
    match statement:
        case t.Block(statements):
            return any(map(_ends, statements))
        case t.If(_, then, otherwise):
            return _ends(then) and _ends(otherwise)
        case t.Evaluate(call):
            return call.name in _STOPS
    return isinstance(statement, t.Jump)
