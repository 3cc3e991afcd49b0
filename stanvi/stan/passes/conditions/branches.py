"""Branches that vary with the parameters or with a draw, in forms that the engine runs rightly.

The engine unrolls loops and decides what branches it can as it loads. It runs each other branch
as a piece apart, and most of its faults lie where values pass into or out of such a piece.
"""

from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import Kind, Kinds, suffix_for
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES, conditions_in, dependence_in
from stanvi.stan.passes.functions import mentioned_in, reached_from, run_by_solvers
from stanvi.stan.passes.naming import fresh

_WRAPPABLE = t.If | t.For | t.Declare | t.Assign | t.Tilde


def choices_by_branches(tree: t.Tree, everywhere: bool) -> t.Tree:
    """`c ? a : b` becomes a function with an `if`, where the engine would lose an array's sizes."""
    kinds, dependence = Kinds(tree), dependence_in(tree, counting_reals=True)
    helpers = list[t.Function]()

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        if not (isinstance(node, t.Conditional) and isinstance(changed, t.Conditional)):
            return changed
        is_varying = dependence.may_vary(node.condition) and kinds.of(node).array_rank
        if not (is_varying or (everywhere and kinds.of(node).is_nested)):
            return changed
        free = [own for own in map(t.Name, sorted(t.names_in(node))) if kinds.is_variable(own)]
        parameters = tuple(t.Declare(kinds.of(own).unsized, own.name) for own in free)
        arms = (b.block(t.Jump("return", arm)) for arm in (changed.then, changed.otherwise))
        name, body = fresh("choice") + suffix_for(node), b.block(t.If(changed.condition, *arms))
        helpers.append(t.Function(kinds.of(node).unsized, name, parameters, body))
        return b.call(name, *free)

    return b.with_functions(visit(tree), helpers)


def sized_in_branches(tree: t.Tree, with_integers: bool = True) -> set[str]:
    """The function returns the functions whose container gets its sizes in a branch."""
    uncertain = dependence_in(tree, counting_reals=True).under_conditions()

    def is_branching(function: t.Function) -> bool:
        kind = Kind.of(function.result)
        if not kind.rank or (kind == Kind("int", 1) and not with_integers):
            return False
        assigned = t.assigned_in(*uncertain.intersection(t.walk(function)))
        return not assigned.isdisjoint(b.temporaries_in(function))

    return {function.name for function in tree.functions if is_branching(function)}


def whole_statements(tree: t.Tree, everywhere: bool) -> t.Tree:
    """A container that takes its sizes in a branch has no value if that isn't taken, and an array
    loses its sizes on leaving. So a statement that needs one is made one piece."""
    dependence = dependence_in(tree, counting_reals=True)
    solved, branching = run_by_solvers(tree), sized_in_branches(tree, everywhere)

    def is_needed(statement: t.Statement, in_function: bool) -> bool:
        parts = _expressions(statement)
        if any(map(dependence.branches, parts)) and not wary.isdisjoint(mentioned_in(*parts)):
            return True
        return not in_function and not branching.isdisjoint(reached_from(tree, *parts))

    def visit(node: t.Node, in_function: bool = False) -> Any:
        if isinstance(node, t.Function) and node.name in solved:
            return node
        if isinstance(node, _WRAPPABLE | t.While) and is_needed(node, in_function):
            return b.one_piece(node)
        in_function |= isinstance(node, t.Function)
        return t.with_children(node, lambda child: visit(child, in_function))

    # The same goes for these in an arm of `c ? a : b`, where a change to the target is also lost.
    wary = {
        own.name for own in tree.functions if Kind.of(own.result).rank or own.name.endswith("_lp")
    }
    titles = ("functions", "transformed parameters", "model", "generated quantities") * bool(wary)
    return b.in_blocks(tree, titles, visit)


def visible_targets(tree: t.Tree) -> t.Tree:
    """A piece passes on its change to the target only if it shows one outside the calls that it
    makes. So beside each call of an `_lp` function, it adds zero."""
    if not any(own.name.endswith("_lp") for own in tree.functions):
        return tree
    uncertain = dependence_in(tree, counting_reals=True).under_conditions()
    zero = b.add_to_target(b.ZERO)

    def opened(part: t.Node) -> t.Node:
        return b.block(zero, part) if isinstance(part, t.Block) else part

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        if node not in uncertain or not isinstance(node, t.Statement):
            return changed
        if not any(own.name.endswith("_lp") for own in t.found_in(t.Call, *_expressions(node))):
            return changed
        has_body = isinstance(changed, t.If | t.For | t.While)
        return t.with_children(changed, opened) if has_body else [zero, changed]

    return b.in_blocks(tree, ("functions", "model"), visit)


def steady_branches(tree: t.Tree) -> t.Tree:
    """The engine may decide a branch in one step of a loop and not in the next, and then crashes
    on the variables declared inside. So such a branch is always left to run time, and so is a
    `while` of which it could decide only the first steps."""
    dependence, own = dependence_in(tree), {function.name for function in tree.functions}
    solved = run_by_solvers(tree)

    def is_unsteady(node: t.Statement) -> bool:
        conditions = [each for part in _expressions(node) for each in conditions_in(part)]
        conditions += _expressions(node) if isinstance(node, t.If | t.For | t.While) else []
        if not any(dependence.may_vary(c) and not dependence.must_vary(c) for c in conditions):
            return False
        declares = any(t.found_in(t.Declare, *t.children(node)))
        return declares or not own.isdisjoint(mentioned_in(node))

    def visit(node: t.Node, is_repeated: bool = False) -> Any:
        is_solved = isinstance(node, t.Function) and node.name in solved
        if is_solved or isinstance(node, t.Expression):
            return node
        may_be_split = isinstance(node, t.While) or (is_repeated and isinstance(node, _WRAPPABLE))
        if may_be_split and isinstance(node, t.Statement) and is_unsteady(node):
            return b.one_piece(node)
        is_repeated |= isinstance(node, t.For | t.While | t.Function)
        return t.with_children(node, lambda child: visit(child, is_repeated))

    return b.in_blocks(tree, ("functions", "transformed parameters", "model"), visit)


def whole_loops(tree: t.Tree) -> t.Tree:
    """In generated quantities, each step's branch would copy all the array that the loop fills."""
    dependence = dependence_in(tree)
    branching = {own.name for own in tree.functions if dependence.branches(own)}

    def visit(node: t.Node) -> Any:
        if not isinstance(node, t.For):
            return node if isinstance(node, t.While) else t.with_children(node, visit)
        is_branching = dependence.branches(node) or branching & reached_from(tree, node)
        return b.one_piece(node) if is_branching else node

    return b.in_blocks(tree, ("generated quantities",), visit)


def has_changing_sizes(loop: t.For) -> bool:
    """The function returns whether it declares a container whose size may differ between steps.

    The engine can run such a loop only by unrolling it.
    """
    declared = list(t.found_in(t.Declare, loop))
    changing = {*t.assigned_in(loop), *(node.name for node in t.found_in(t.For, loop))}
    changing |= {node.name for node in declared if node.value and changing & t.names_in(node.value)}

    def is_changing(size: t.Node) -> bool:
        if (
            isinstance(size, t.Call)
            and size.name in MEASURES
            and isinstance(size.arguments[0], t.Name)
        ):
            return False
        return (
            size.name in changing
            if isinstance(size, t.Name)
            else any(map(is_changing, t.children(size)))
        )

    return any(is_changing(size) for node in declared for size in sizes_of(node.type))


def _expressions(statement: t.Statement) -> list[t.Expression]:
    return [part for part in t.children(statement) if isinstance(part, t.Expression)]
