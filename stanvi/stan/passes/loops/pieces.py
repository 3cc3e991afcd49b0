"""Loops that the engine runs step by step, as one piece, and doesn't unroll."""

from dataclasses import replace
from itertools import chain
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import INT, Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES, dependence_in
from stanvi.stan.passes.functions import run_by_solvers
from stanvi.stan.passes.loops.recurrences import WHOLE
from stanvi.stan.passes.naming import fresh


def undivided_loops(tree: t.Tree) -> t.Tree:
    """Each is made one piece, whose steps the engine runs one by one, and so more slowly."""
    solved = run_by_solvers(tree)

    def visit(node: t.Node) -> Any:
        if isinstance(node, t.For | t.While):
            return b.one_piece(node)
        is_solved = isinstance(node, t.Function) and node.name in solved
        return node if is_solved else t.with_children(node, visit)

    return b.in_blocks(tree, b.INLINED_BLOCKS, visit)


def whole_recurrences(tree: t.Tree) -> t.Tree:
    """The function returns the tree with each loop marked as a long recurrence in one piece."""
    if not any(block.profile == WHOLE for block in t.found_in(t.Block, tree)):
        return tree
    solved = run_by_solvers(tree)

    def visit(node: t.Node, may_join: bool) -> Any:
        if isinstance(node, t.Block) and node.profile == WHOLE:
            plain = visit(replace(node, profile=None), may_join=False)
            return b.block(*b.one_piece(plain)) if may_join else plain
        match node:
            case t.Function(name=name) if name in solved:
                may_join = False
            case t.Section(title):
                may_join = title in b.INLINED_BLOCKS
        return t.with_children(node, lambda child: visit(child, may_join))

    return visit(tree, may_join=True)


def measured_apart(tree: t.Tree) -> t.Tree:
    """Before it runs a loop, the engine works out the sizes and integers that are declared in it.
    If one measures a part of a variable that is made in a branch, it later crashes on that. It
    passes over an assignment in a block of its own."""
    uncertain, kinds = dependence_in(tree, counting_reals=True).under_conditions(), Kinds(tree)
    made = {
        own.name for own in (*uncertain, *t.walk(*tree.functions)) if isinstance(own, t.Declare)
    }

    def is_measuring(value: t.Expression) -> bool:
        parts = (own.arguments[0] for own in t.found_in(t.Call, value) if own.name in MEASURES)
        is_part = any(isinstance(own, t.Indexed) and t.variable_in(own) in made for own in parts)
        return is_part and kinds.of(value) == INT

    def apart(own: t.Declare, value: t.Expression) -> list[t.Statement]:
        assigned = replace(b.assign(own.name, value), line=own.line)
        return [replace(own, value=None), b.block(assigned)]

    def with_named_sizes(node: t.Declare) -> list[t.Statement]:
        names = {own: t.Name(fresh("size")) for own in filter(is_measuring, sizes_of(node.type))}
        before = (apart(t.Declare(INT.unsized, name.name), own) for own, name in names.items())
        declared = t.with_children(node.type, lambda own: names.get(own, own))
        return [*chain(*before), replace(node, type=declared)]

    def visit(node: t.Node) -> Any:
        match node:
            case t.Declare(declared, _, value) if node in uncertain:
                if value and is_measuring(value):
                    return apart(node, value)
                if any(map(is_measuring, filter(None, sizes_of(declared)))):
                    return with_named_sizes(node)
            case t.Assign(t.Name(), _, value) if node in uncertain and is_measuring(value):
                return b.block(node)
        return t.with_children(node, visit)

    return visit(tree) if uncertain else tree
