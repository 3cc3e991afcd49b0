"""The statements of a program that some of its variables, or its target, depend on."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import EFFECTS, Kind
from stanvi.stan.passes import building as b

TRANSFORMED = "transformed parameters"


def needed_for(
    names: Collection[str],
    statements: Sequence[t.Statement],
    is_wanted: Callable[[t.Node], bool] = lambda node: False,
) -> tuple[t.Statement, ...]:
    """The statements on which these variables depend, even from within a loop that does other
    things too. Those with a part that `is_wanted` stay as well."""
    needed = set(names)

    def is_needed(statement: t.Statement) -> bool:
        if any(map(is_wanted, t.walk(statement))):
            return True
        if isinstance(statement, t.Declare):
            return statement.name in needed
        return bool(needed & t.assigned_in(statement)) or may_jump_out(statement)

    def pruned(node: Any) -> Any:
        if isinstance(node, t.Block):
            node = t.Block(tuple(filter(is_needed, node.statements)), line=node.line)
        return t.with_children(node, pruned) if isinstance(node, t.Statement) else node

    with t.deep_recursion():
        while more := t.names_in(kept := pruned(b.block(*statements))) - needed:
            needed |= more
    return tuple(kept.statements)


def zeroed(tree: t.Tree, dropped: Collection[t.Node]) -> t.Tree:
    """The program with nothing in the place of these statements, and zero for these summands."""

    def rule(node: t.Node) -> t.Node:
        if node in dropped:
            return b.block() if isinstance(node, t.Statement) else t.Literal("0.0")
        return node

    return t.rewritten(tree, rule)


def without(tree: t.Tree, dropped: Collection[t.Node]) -> t.Tree:
    """The density less these statements and summands, and less all that only they needed.

    It has no generated quantities. What may reject stays, as a bounded variable does.
    """
    tree, border = zeroed(tree, dropped), t.Evaluate(b.call("print"))
    statements = *tree.block(TRANSFORMED), border, *tree.block("model")
    bounded = [d.name for d in t.found_in(t.Declare, *statements) if is_constrained(d)]
    kept = needed_for(["target", "jacobian", *bounded], statements, _has_effect)
    split = kept.index(border)
    return tree.with_blocks(
        {TRANSFORMED: kept[:split], "model": kept[split + 1 :], "generated quantities": ()}
    )


def is_constrained(statement: t.Statement) -> bool:
    """Whether it declares a variable that has a bound, or a type such as a simplex."""
    if not isinstance(statement, t.Declare) or statement.type.members:
        return False
    return bool(statement.type.constraints) or statement.type.name != Kind.of(statement.type).name


def unconstrained(statement: t.Statement) -> t.Statement:
    """The statement without any constraint that it declares, as a local variable can have none."""
    if not (isinstance(statement, t.Declare) and is_constrained(statement)):
        return statement
    return replace(statement, type=Kind.of(statement.type).sized(sizes_of(statement.type)))


def may_jump_out(node: t.Node) -> bool:
    """Whether it may end a pass of the loop that it is in."""
    inner = () if isinstance(node, t.For | t.While | t.Expression) else t.children(node)
    return isinstance(node, t.Jump) or any(map(may_jump_out, inner))


def _has_effect(node: t.Node) -> bool:
    is_effective_call = isinstance(node, t.Call) and node.name.endswith(EFFECTS)
    return is_effective_call or isinstance(node, t.Tilde | t.Evaluate)
