"""Branches on a parameter, in the forms that the engine can run."""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS, REAL, Kind, Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import Dependence, conditions_in
from stanvi.stan.passes.functions import mentioned_in, reached_from
from stanvi.stan.passes.naming import fresh


def choices_by_branches(tree: t.Tree) -> t.Tree:
    """`c ? a : b` becomes a function with an `if`, where the engine would lose an array's sizes."""
    kinds, dependence, helpers = (
        Kinds(tree),
        Dependence(tree, counting_reals=True),
        list[t.Function](),
    )

    def visit(node: t.Node) -> t.Node:
        is_choice = isinstance(node, t.Conditional) and dependence.may_vary(node.condition)
        if not (
            isinstance(node, t.Conditional) and is_choice and (kind := kinds.of(node)).array_rank
        ):
            return t.with_children(node, visit)
        free = [
            t.Name(name) for name in sorted(t.names_in(node)) if kinds.is_variable(t.Name(name))
        ]
        called = [own.name for own in t.found_in(t.Call, node)]
        name = fresh("choice") + next(
            (s for s in EFFECTS if any(c.endswith(s) for c in called)), ""
        )
        parameters = tuple(t.Declare(kinds.of(own).unsized, own.name) for own in free)
        node = t.with_children(node, visit)
        then, otherwise = (b.block(t.Jump("return", arm)) for arm in (node.then, node.otherwise))
        helpers.append(
            t.Function(
                kind.unsized, name, parameters, b.block(t.If(node.condition, then, otherwise))
            )
        )
        return b.call(name, *free)

    return b.with_functions(visit(tree), helpers)


def whole_loops(tree: t.Tree) -> t.Tree:
    """In generated quantities, the engine would unroll a loop around a branch that varies, and
    copy at every step all the array that it fills. So it is given the loop as one piece."""
    dependence = Dependence(tree)

    branching = {own.name for own in tree.functions if dependence.branches(own)}

    def visit(node: t.Node) -> t.Node:
        if isinstance(node, t.For):
            return (
                _at_run_time(node)[0]
                if dependence.branches(node) or branching & reached_from(tree, node)
                else node
            )
        return node if isinstance(node, t.While) else t.with_children(node, visit)

    return t.with_children(
        tree, lambda own: visit(own) if own.title == "generated quantities" else own
    )


def steady_branches(tree: t.Tree) -> t.Tree:
    """The engine may decide a branch as it loads in one step of a loop, and leave it to run time
    in the next. It then crashes on the variables declared inside, so it is made to do the latter."""
    dependence, own = Dependence(tree), {function.name for function in tree.functions}

    def is_unsteady(node: t.Statement) -> bool:
        parts = [part for part in t.children(node) if isinstance(part, t.Expression)]
        heads = parts if isinstance(node, t.If | t.For) else []
        conditions = [*heads, *(each for part in parts for each in conditions_in(part))]
        if not any(dependence.may_vary(c) and not dependence.must_vary(c) for c in conditions):
            return False
        return any(t.found_in(t.Declare, *t.children(node))) or not own.isdisjoint(
            mentioned_in(node)
        )

    def visit(node: t.Node, is_repeated: bool) -> t.Node | list[t.Statement]:
        if isinstance(node, t.While | t.Expression):
            return node
        if (
            is_repeated
            and isinstance(node, t.If | t.For | t.Declare | t.Assign | t.Tilde)
            and is_unsteady(node)
        ):
            return _at_run_time(node)
        return t.with_children(
            node, lambda child: visit(child, is_repeated or isinstance(node, t.For | t.Function))
        )

    skipped = "transformed data", "generated quantities"
    return t.with_children(
        tree, lambda section: section if section.title in skipped else visit(section, False)
    )


def whole_statements(tree: t.Tree, everywhere: bool) -> t.Tree:
    """An array that takes its sizes in a branch loses them on leaving the piece that the engine
    runs it in. So a statement that needs such a function's result is made one piece."""
    uncertain = Dependence(tree, counting_reals=True).under_conditions()

    def is_branching(function: t.Function) -> bool:
        kind = Kind.of(function.result)
        if not kind.array_rank or (kind == Kind("int", 1) and not everywhere):
            return False
        empty = {own.name for own in t.found_in(t.Declare, function) if b.is_temporary(own)}
        return bool(empty & t.assigned_in(*uncertain.intersection(t.walk(function))))

    if not (branching := {own.name for own in tree.functions if is_branching(own)}):
        return tree

    def visit(node: t.Node) -> t.Node | list[t.Statement]:
        parts = [part for part in t.children(node) if isinstance(part, t.Expression)]
        if isinstance(node, t.Statement) and branching & reached_from(tree, *parts):
            return _at_run_time(node)
        return t.with_children(node, visit)

    skipped = "functions", "transformed data"
    return t.with_children(tree, lambda own: own if own.title in skipped else visit(own))


def _at_run_time(statement: t.Statement) -> list[t.Statement]:
    """The engine takes a loop whole if it can't tell beforehand whether a `break` is reached."""
    if isinstance(statement, t.Declare) and statement.value:
        return [
            replace(statement, value=None),
            *_at_run_time(b.assign(statement.name, statement.value)),
        ]
    stop = t.Indexed(t.Name(name := fresh("stop")), (b.ONE,))
    never = (
        t.Declare(t.Type("real", dimensions=(b.ONE,)), name),
        t.Assign(stop, "=", b.ZERO),
        t.If(t.Binary(stop, ">", b.ZERO), b.block(t.Jump("break"))),
    )
    return [t.For(fresh("once"), t.Range(b.ONE, b.ONE), b.block(statement, *never))]


def witnessed_branches(tree: t.Tree) -> t.Tree:
    """The engine refuses a branch that has no effect, so each is given one that can't show."""

    def rule(node: t.Node) -> t.Node:
        if not isinstance(node, t.If | t.While):
            return node
        seen = fresh("seen")
        mark = b.assign(seen, b.ONE)
        if isinstance(node, t.If):
            node = replace(node, then=b.block(mark, *node.then.statements))
        else:
            node = replace(node, body=b.block(mark, *node.body.statements))
        return b.block(
            *b.temporary(REAL, seen, b.ZERO), node, b.reject_if(t.Binary(t.Name(seen), "<", b.ZERO))
        )

    return t.rewritten(tree, rule)
