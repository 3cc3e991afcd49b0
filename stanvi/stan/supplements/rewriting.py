"""A program with supplements in place of the functions that the engine lacks or gets wrong."""

import re
from collections.abc import Mapping
from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.functions import mentioned_in
from stanvi.stan.passes.naming import fresh
from stanvi.stan.supplements.catalogue import PREFIX, definitions, is_supplied
from stanvi.stan.supplements.jacobians import jacobians_to_target
from stanvi.stan.supplements.stochastic import without_stochastic_types
from stanvi.stan.supplements.truncation import without_truncations

FATAL = "fatal_error: "  # begins the message of a rejection that stands for one
Lacking = Mapping[str, frozenset[str]]  # for each function, the blocks in which the engine lacks it

_WITH_SCALES = {f"gp_{name}_cov" for name in ("exp_quad", "exponential", "matern32", "matern52")}
_LACKS = re.compile("unsupported|runtime-control|op holds|needs a nonempty|min/max|binary ")
_WITH_GRADIENTS = "functions", "transformed parameters", "model"
_EVERYWHERE = frozenset(t.TITLES)


def supplemented(tree: t.Tree, lacking: Lacking) -> t.Tree:
    """No two of the tree's variables may share a name."""
    for rewrite in (without_truncations, jacobians_to_target, without_stochastic_types):
        tree = rewrite(tree)
    kinds, own, used = Kinds(tree), {function.name for function in tree.functions}, set[str]()

    def supplied(call: t.Call) -> t.Call:
        """It stays as it is if the supplement lacks that signature."""
        name, new = _supplement(call.name), replace(call, name=PREFIX + call.name)
        for function in definitions([name]):
            kinds.define(function)
        if not kinds.overload(new):
            return call
        used.add(name)
        return new

    def section(part: t.Section) -> t.Section:
        def rule(node: t.Node) -> t.Node:
            match node:
                case t.Call(name) if normalised(name) in own and kinds.overload(node):
                    return node
                case t.Binary(left, "/", right) if kinds.of(right) == Kind("matrix"):
                    # The engine would take a number over a matrix for a system to be solved.
                    return node if kinds.of(left).rank else replace(node, operator="./")
                case t.Call("fatal_error", words):
                    return b.call("reject", t.Literal(f'"{FATAL}"'), *words)
                case t.Call("cumulative_sum", (argument,)) if part.title in _WITH_GRADIENTS:
                    # The engine's gradient of an empty one lands on another variable.
                    return supplied(node) if kinds.of(argument).name != "int" else node
                case t.Call("student_t_lccdf", (y, nu, mu, sigma)):
                    # While it loads, the engine takes the upper tail of the first element alone.
                    if any(kinds.of(each).rank for each in node.arguments):
                        return b.call(
                            "student_t_lcdf", t.Unary("-", y), nu, t.Unary("-", mu), sigma
                        )
                case t.Call(name) if part.title in lacking.get(_supplement(name), ()) or _is_unsafe(
                    node, kinds
                ):
                    return supplied(node)
                case t.Tilde(name) if part.title in lacking.get(_supplement(name), ()):
                    density = supplied(t.Call(_supplement(name), node.arguments))
                    return replace(node, distribution=density.name.removesuffix("_lpdf"))
                case t.Assign(t.Name("jacobian") as target, "+=", value) if not kinds.is_variable(
                    target
                ):
                    added = supplied(b.call("add_jacobian", value))
                    return b.block(
                        t.Declare(t.Type("real"), fresh("unused"), added, line=node.line)
                    )
            return node

        return t.rewritten(part, rule)

    return b.with_functions(t.with_children(tree, section), definitions(used))


def with_more_lacking(
    tree: t.Tree, lacking: Lacking, message: str, in_outputs: bool
) -> Lacking | None:
    """None if the engine's message names nothing more that can be supplied.

    A function is first replaced only in the block that lacks it, since the engine may have a
    quicker one for the density.
    """
    called = {name for name in map(_supplement, mentioned_in(tree)) if is_supplied(name)}
    named = called.intersection(map(_supplement, re.findall(r"\w+", message)))
    for name in sorted(named) if _LACKS.search(message) else ():
        if name not in lacking and (in_outputs or "prepare_data" in message):
            block = "generated quantities" if in_outputs else "transformed data"
            return {**lacking, name: frozenset({"functions", block})}
        if lacking.get(name) != _EVERYWHERE:
            return {**lacking, name: _EVERYWHERE}
    return None


def _is_unsafe(call: t.Call, kinds: Kinds) -> bool:
    """Whether to replace it without waiting for the engine to refuse it."""
    if call.name in _WITH_SCALES:  # the engine may take any other form for the simplest
        return len(call.arguments) != 3 or kinds.of(call.arguments[2]).rank > 0
    # It would come upon a missing one in a rare branch only while drawing.
    return call.name.endswith("_rng") and is_supplied(call.name)


def _supplement(called: str) -> str:
    """A density is also called without its suffix, or as unnormalised."""
    density = f"{normalised(called).removesuffix('_lpdf')}_lpdf"
    return density if is_supplied(density) else called
