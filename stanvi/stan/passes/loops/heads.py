"""What loops run over, and when they end."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import INT, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.constants import may_drop_what_varies
from stanvi.stan.passes.calls.data_types import undeclared_reals
from stanvi.stan.passes.dependence import MEASURES, dependence_in
from stanvi.stan.passes.functions import (
    arguments_in,
    drops_constants,
    has_effects,
    run_by_solvers,
    run_within,
)
from stanvi.stan.passes.naming import fresh, with_fresh_names


def counted_loops(tree: t.Tree) -> t.Tree:
    """The engine misreads some loops over a container's elements."""
    kinds, typed = Kinds(tree), _typed_loops(tree)
    # A local copy is never data, and an element of the container itself may be.
    always_copied = typed & undeclared_reals(tree, kinds) if typed else set()

    def rule(loop: t.Node) -> t.Node:
        if not isinstance(loop, t.For) or isinstance(loop.over, t.Range):
            return loop
        over, kind, before = loop.over, kinds.of(loop.over), list[t.Statement]()
        # Stan reads a variable anew at every step, and evaluates anything else once.
        is_changed = bool(t.names_in(over) & t.assigned_in(loop.body))
        is_whole = kinds.is_element(over) or (
            loop.name in typed - always_copied and not has_effects(over)
        )
        if not isinstance(over, t.Name) and (is_changed or not is_whole):
            over, is_changed = t.Name(fresh("over")), False
            before = b.temporary(kind, over.name, loop.over)
        # It goes through a matrix row by row, in two loops.
        measures = ("rows", "cols") if kind.rank == 2 and not kind.array_rank else ("size",)
        steps = {fresh("step"): measure for measure in measures}
        element = t.Indexed(over, tuple(map(t.Name, steps)))
        if is_changed or loop.name in always_copied:
            copy = b.temporary(kinds.element(loop.over), loop.name, element)
            body = b.block(*copy, *loop.body.statements)
        else:
            body = b.substituted(loop.body, loop.name, element)
        for step, measure in reversed(steps.items()):
            body = b.block(t.For(step, t.Range(b.ONE, b.call(measure, over)), body, line=loop.line))
        return b.block(*before, *body.statements)

    return t.rewritten(tree, rule)


def _typed_loops(tree: t.Tree) -> set[str]:
    """The function returns the variables of the loops whose type decides what a `~` drops."""
    loops = [loop for loop in t.found_in(t.For, tree) if not isinstance(loop.over, t.Range)]
    if not (loops and may_drop_what_varies(tree)):
        return set()
    return {loop.name for loop in loops if any(map(drops_constants, run_within(tree, loop.body)))}


def plain_heads(tree: t.Tree) -> t.Tree:
    """Stan's compiler inlines a call in a loop's bound or condition twice, with the same names for
    its variables, and the engine may crash on those. So it is made in a statement of its own."""
    own, solved = {function.name for function in tree.functions}, run_by_solvers(tree)

    def is_calling(head: t.Expression) -> bool:
        return any(normalised(each.name) in own for each in t.found_in(t.Call, head))

    def repeated(condition: t.Expression, *body: t.Statement) -> list[t.Statement]:
        going = t.Name(fresh("going"))
        stop = b.block(t.Assign(going, "=", b.ZERO))
        loop = t.While(going, b.block(t.If(condition, b.block(*body), stop)))
        return [t.Declare(INT.unsized, going.name, b.ONE), loop]

    def rule(loop: t.Node) -> t.Node:
        match loop:
            case t.While(condition, body) if is_calling(condition):
                return b.block(*repeated(condition, *body.statements))
            case t.For(name, t.Range(first, last), body) if first and last and is_calling(last):
                if not has_effects(loop.over) and t.names_in(last).isdisjoint(t.assigned_in(body)):
                    bound = t.Declare(INT.unsized, fresh("last"), last, line=loop.line)
                    return b.block(bound, replace(loop, over=t.Range(first, t.Name(bound.name))))
                step = t.Assign(t.Name(name), "+=", b.ONE)
                again = repeated(t.Binary(t.Name(name), "<=", last), body, step)
                return b.block(t.Declare(INT.unsized, name, first, line=loop.line), *again)
        return loop

    def visit(node: t.Node) -> Any:
        is_solved = isinstance(node, t.Function) and node.name in solved
        return node if is_solved else rule(t.with_children(node, visit))

    return b.in_blocks(tree, b.INLINED_BLOCKS * bool(own), visit)


def loops_from_one(tree: t.Tree) -> t.Tree:
    """The function returns the tree with a count from 1 in each loop that a local array starts.

    As it loads the outputs, the engine runs such a loop from the value that an integer has before
    it is set, which is about minus two thousand million.
    """
    is_local = _local_reading(tree)

    def rule(loop: t.Node) -> t.Node:
        match loop:
            case t.For(name, t.Range(first, last), body) if first and last and is_local(first):
                before, step = t.Name(fresh("before")), t.Name(fresh("step"))
                counter = t.Declare(INT.unsized, name, t.Binary(before, "+", step))
                steps = t.Range(b.ONE, t.Binary(last, "-", before))
                return b.block(
                    t.Declare(
                        INT.unsized, before.name, t.Binary(first, "-", b.ONE), line=loop.line
                    ),
                    t.For(step.name, steps, b.block(counter, *body.statements), line=loop.line),
                )
        return loop

    starts = (loop.over.first for loop in t.found_in(t.For, tree) if isinstance(loop.over, t.Range))
    if not any(map(is_local, filter(None, starts))):
        return tree
    return b.in_blocks(tree, b.INLINED_BLOCKS, lambda section: t.rewritten(section, rule))


def _local_reading(tree: t.Tree) -> Callable[[t.Node], bool]:
    """The function returns a test of whether a value comes from a local array of integers."""
    integers = [node for node in t.found_in(t.Declare, tree) if node.type.name == "int"]
    data = {*tree.block("data"), *tree.block("transformed data")}
    fixed = data | {parameter for function in tree.functions for parameter in function.parameters}
    local = {node.name for node in integers if node.type.dimensions and node not in fixed}
    flows = [(name, value) for _, name, value in arguments_in(tree)]
    flows += [(node.name, node.value) for node in integers if node.value and node not in fixed]
    for assignment in t.found_in(t.Assign, tree):
        flows += [(name, assignment.value) for name in t.assigned_in(assignment)]
    names = {node.name for node in integers if node not in data}
    flows = [(name, value) for name, value in flows if name in names]

    def is_local(node: t.Node) -> bool:
        if isinstance(node, t.Call) and node.name in MEASURES:
            return False
        return (
            node.name in local if isinstance(node, t.Name) else any(map(is_local, t.children(node)))
        )

    while more := {name for name, value in flows if name not in local and is_local(value)}:
        local |= more
    return is_local


def counted_whiles(tree: t.Tree) -> t.Tree:
    """The function returns the tree with a `for` ahead of each `while` that the data decide.

    The engine unrolls only a `for`, and can't otherwise declare a container whose size changes
    from step to step. The `while` stays for any steps that are left, so the count needn't be right.
    """
    dependence, kinds = dependence_in(tree), Kinds(tree)

    def counts(condition: t.Expression) -> Iterator[t.Expression]:
        match condition:
            case t.Binary(left, "&&", right):
                yield from (*counts(left), *counts(right))
            case t.Binary(low, "<" | "<=", high) | t.Binary(high, ">" | ">=", low):
                can_fail = any(t.found_in(t.Indexed, condition))
                if not can_fail and kinds.of(low) == kinds.of(high) == INT:
                    yield t.Binary(t.Binary(high, "-", low), "+", b.ONE)

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        if not isinstance(node, t.While) or not isinstance(changed, t.While):
            return changed
        has_sizes = any(sizes_of(local.type) for local in t.found_in(t.Declare, node))
        if not has_sizes or dependence.may_vary(node.condition) or has_effects(node.condition):
            return changed
        if not (count := next(counts(node.condition), None)):
            return changed
        most, step = t.Name(fresh("most")), t.If(node.condition, changed.body)
        counted = t.For(fresh("step"), t.Range(b.ONE, most), b.block(step), line=node.line)
        rest = t.If(node.condition, b.block(with_fresh_names(node)))
        steps = b.block(t.Declare(INT.unsized, most.name, count), counted, rest)
        return t.If(node.condition, steps, line=node.line)

    return b.in_blocks(tree, b.INLINED_BLOCKS, visit)
