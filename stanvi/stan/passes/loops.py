"""Loops, in the forms that the engine runs rightly."""

from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import Dependence, is_kept_whole
from stanvi.stan.passes.functions import has_effects
from stanvi.stan.passes.naming import fresh


def counted_loops(tree: t.Tree) -> t.Tree:
    """The engine misreads some loops over a container's elements."""
    kinds = Kinds(tree)

    def is_plain(over: t.Expression) -> bool:
        """A variable, or one element of it."""
        if isinstance(over, t.Indexed):
            return is_plain(over.base) and all(map(kinds.is_single, over.indices))
        return isinstance(over, t.Name)

    def rule(loop: t.Node) -> t.Node:
        if not isinstance(loop, t.For) or isinstance(loop.over, t.Range):
            return loop
        over, kind, before = loop.over, kinds.of(loop.over), list[t.Statement]()
        # Stan evaluates the container at every step, which shows only if the loop changes it.
        is_changed = bool(t.names_in(over) & t.assigned_in(loop.body))
        if not (is_changed or is_plain(over)):
            over = t.Name(fresh("over"))
            before = b.temporary(kind, over.name, loop.over)
        # It goes through a matrix row by row, in two loops.
        measures = ("rows", "cols") if kind.rank == 2 and not kind.array_rank else ("size",)
        steps = {fresh("step"): measure for measure in measures}
        element = t.Indexed(over, tuple(map(t.Name, steps)))
        if is_changed:
            copy = b.temporary(kinds.element(loop.over), loop.name, element)
            body = b.block(*copy, *loop.body.statements)
        else:
            body = b.substituted(loop.body, loop.name, element)
        for step, measure in reversed(steps.items()):
            body = b.block(t.For(step, t.Range(b.ONE, b.call(measure, over)), body, line=loop.line))
        return b.block(*before, *body.statements)

    return t.rewritten(tree, rule)


def guarded_loops(tree: t.Tree) -> t.Tree:
    """Where each step adds the same density, Stan's optimiser multiplies it by the number of steps.
    It lets that be negative, and under a condition that varies the product is cut to an integer."""
    uncertain = Dependence(tree, counting_reals=True).under_conditions()

    def visit(node: t.Node) -> Any:
        loop = t.with_children(node, visit)
        match loop:
            case t.For(name, t.Range(first, last), body) if first and last:
                if is_kept_whole(loop) or not _adds_to_target(body):
                    return loop
                if node in uncertain or has_effects(loop.over):
                    always = t.Binary(t.Name(name), "==", t.Name(name))
                    return replace(loop, body=b.block(t.If(always, body)))
                return t.If(t.Binary(last, ">=", first), b.block(loop), line=loop.line)
        return loop

    return visit(tree)


def _adds_to_target(body: t.Block) -> bool:
    is_added = any(t.found_in(t.Tilde, body)) or "target" in t.assigned_in(body)
    return is_added or any(own.name.endswith("_lp") for own in t.found_in(t.Call, body))
