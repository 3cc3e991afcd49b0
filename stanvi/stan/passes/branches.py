"""Branches that vary with the parameters or with a draw, in forms that the engine runs rightly.

The engine unrolls loops and decides what branches it can as it loads. It runs each other branch
as a piece apart, and most of its faults lie where values pass into or out of such a piece.
"""

from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, Kinds, suffix_for
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import Dependence, conditions_in
from stanvi.stan.passes.functions import mentioned_in, reached_from
from stanvi.stan.passes.naming import fresh

_WRAPPABLE = t.If, t.For, t.Declare, t.Assign, t.Tilde


def choices_by_branches(tree: t.Tree) -> t.Tree:
    """`c ? a : b` becomes a function with an `if`, where the engine would lose an array's sizes."""
    kinds, dependence = Kinds(tree), Dependence(tree, counting_reals=True)
    helpers = list[t.Function]()

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        if not (isinstance(node, t.Conditional) and isinstance(changed, t.Conditional)):
            return changed
        if not (dependence.may_vary(node.condition) and kinds.of(node).array_rank):
            return changed
        free = [own for own in map(t.Name, sorted(t.names_in(node))) if kinds.is_variable(own)]
        parameters = tuple(t.Declare(kinds.of(own).unsized, own.name) for own in free)
        arms = (b.block(t.Jump("return", arm)) for arm in (changed.then, changed.otherwise))
        name, body = fresh("choice") + suffix_for(node), b.block(t.If(changed.condition, *arms))
        helpers.append(t.Function(kinds.of(node).unsized, name, parameters, body))
        return b.call(name, *free)

    return b.with_functions(visit(tree), helpers)


def whole_statements(tree: t.Tree, everywhere: bool) -> t.Tree:
    """An array that takes its sizes in a branch loses them on leaving it. So a statement that
    needs such a function's result is made one piece. A flat array of integers may do without."""
    uncertain = Dependence(tree, counting_reals=True).under_conditions()

    def is_branching(function: t.Function) -> bool:
        kind = Kind.of(function.result)
        if not kind.array_rank or (kind == Kind("int", 1) and not everywhere):
            return False
        assigned = t.assigned_in(*uncertain.intersection(t.walk(function)))
        return not assigned.isdisjoint(b.temporaries_in(function))

    def visit(node: t.Node) -> Any:
        if isinstance(node, t.Statement) and branching & reached_from(tree, *_expressions(node)):
            return _as_one_piece(node)
        return t.with_children(node, visit)

    branching = {own.name for own in tree.functions if is_branching(own)}
    titles = ("transformed parameters", "model", "generated quantities") * bool(branching)
    return b.in_blocks(tree, titles, visit)


def steady_branches(tree: t.Tree) -> t.Tree:
    """The engine may decide a branch in one step of a loop and not in the next, and then crashes
    on the variables declared inside. So such a branch is always left to run time."""
    dependence, own = Dependence(tree), {function.name for function in tree.functions}

    def is_unsteady(node: t.Statement) -> bool:
        conditions = [each for part in _expressions(node) for each in conditions_in(part)]
        conditions += _expressions(node) if isinstance(node, t.If | t.For) else []
        if not any(dependence.may_vary(c) and not dependence.must_vary(c) for c in conditions):
            return False
        declares = any(t.found_in(t.Declare, *t.children(node)))
        return declares or not own.isdisjoint(mentioned_in(node))

    def visit(node: t.Node, is_repeated: bool = False) -> Any:
        if isinstance(node, t.While | t.Expression):
            return node
        if is_repeated and isinstance(node, _WRAPPABLE) and is_unsteady(node):
            return _as_one_piece(node)
        is_repeated |= isinstance(node, t.For | t.Function)
        return t.with_children(node, lambda child: visit(child, is_repeated))

    return b.in_blocks(tree, ("functions", "transformed parameters", "model"), visit)


def whole_loops(tree: t.Tree) -> t.Tree:
    """In generated quantities, each step's branch would copy all the array that the loop fills."""
    dependence = Dependence(tree)
    branching = {own.name for own in tree.functions if dependence.branches(own)}

    def visit(node: t.Node) -> Any:
        if not isinstance(node, t.For):
            return node if isinstance(node, t.While) else t.with_children(node, visit)
        is_branching = dependence.branches(node) or branching & reached_from(tree, node)
        return _as_one_piece(node) if is_branching else node

    return b.in_blocks(tree, ("generated quantities",), visit)


def _expressions(statement: t.Statement) -> list[t.Expression]:
    return [part for part in t.children(statement) if isinstance(part, t.Expression)]


def _as_one_piece(statement: t.Statement) -> list[t.Statement]:
    """In a loop of one step, with a `break` that the engine can't tell is never reached."""
    if isinstance(statement, t.Declare) and statement.value:
        assigned = b.assign(statement.name, statement.value)
        return [replace(statement, value=None), *_as_one_piece(assigned)]
    stop = t.Indexed(t.Name(name := fresh("stop")), (b.ONE,))
    never = (
        t.Declare(t.Type("real", dimensions=(b.ONE,)), name),
        t.Assign(stop, "=", b.ZERO),
        t.If(t.Binary(stop, ">", b.ZERO), b.block(t.Jump("break"))),
    )
    return [t.For(fresh("once"), t.Range(b.ONE, b.ONE), b.block(statement, *never))]
