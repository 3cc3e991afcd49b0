"""Keeps what Stan's optimiser would drop as unused, though it has an effect."""

from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.functions import has_effects, mentioned_in, run_within
from stanvi.stan.passes.naming import fresh


def effects_before_prints(tree: t.Tree) -> t.Tree:
    """The function returns the tree with a variable for each printed value that has an effect.

    In the outputs the engine drops a `print`, and with it the draws that it would make.
    """
    prints = (node for node in t.found_in(t.Evaluate, tree) if node.call.name == "print")
    if not (with_effects := set(filter(has_effects, prints))):
        return tree
    kinds = Kinds(tree)

    def visit(node: t.Node) -> Any:
        if not (isinstance(node, t.Evaluate) and node in with_effects):
            return t.with_children(node, visit)
        before, printed = list[t.Statement](), list(node.call.arguments)
        for place, value in enumerate(printed):
            if has_effects(value):
                before += b.temporary(kinds.of(value), name := fresh("printed"), value)
                printed[place] = t.Name(name)
        return b.block(*before, replace(node, call=b.call("print", *printed)))

    return visit(tree)


def kept_draws(tree: t.Tree) -> t.Tree:
    """So that later draws are those of compiled Stan. It matters in transformed data, which a fit
    and CmdStan's NUTS must make alike from one seed."""
    outputs = {own.name for own in tree.block("generated quantities") if isinstance(own, t.Declare)}

    def rule(node: t.Node) -> t.Node | list[t.Node]:
        match node:
            case t.Assign(t.Indexed(t.Name(name))) if name in outputs:
                return node  # most draws are these, and they are used
            case t.Declare(_, name, value) if _is_random(value):
                return [node, b.pretend_use(t.Name(name))]
            case t.Assign(value=value) if _is_random(value):
                return [node, b.pretend_use(*map(t.Name, t.assigned_in(node)))]
            case t.If(condition, then) if _is_random(condition):
                return replace(node, then=b.block(b.pretend_use(b.ZERO), *then.statements))
        return node

    return t.rewritten(tree, rule) if _is_random(tree) else tree


def kept_checks(tree: t.Tree) -> t.Tree:
    """A call whose result is never read may still reject."""
    checking = {
        own.name
        for own in tree.functions
        if any(isinstance(each, t.Evaluate) for each in run_within(tree, own))
    }
    targets = {own.target for own in t.found_in(t.Assign, tree)}
    read = {own.name for own in t.found_in(t.Name, tree) if own not in targets} | {"target"}

    def rule(node: t.Node) -> t.Node | list[t.Node]:
        match node:
            case t.Declare(_, name, value) | t.Assign(t.Name(name), _, value) if value:
                if name not in read and not checking.isdisjoint(mentioned_in(value)):
                    return [node, b.pretend_use(t.Name(name))]
        return node

    return t.rewritten(tree, rule) if checking else tree


def _is_random(node: t.Node | None) -> bool:
    return bool(node and any(own.name.endswith("_rng") for own in t.found_in(t.Call, node)))
