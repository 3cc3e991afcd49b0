"""What the steps of a loop add to the target."""

from collections import Counter
from dataclasses import replace
from itertools import compress
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import REAL, Kind, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.constants import density_of
from stanvi.stan.passes.dependence import MEASURES, conditions_in, dependence_in, is_kept_whole
from stanvi.stan.passes.functions import has_effects, unnormalised
from stanvi.stan.passes.naming import fresh

_FEWEST_JOINED = 4  # like statements, that the engine takes for the steps of a loop


def guarded_loops(tree: t.Tree) -> t.Tree:
    """Where each step adds the same density, Stan's optimiser multiplies it by the number of steps.
    It lets that be negative. Under a condition that varies, or in a long loop, the product is cut
    to an integer."""
    uncertain = dependence_in(tree, counting_reals=True).under_conditions()
    nested = set(t.walk(*tree.functions, *(own.body for own in t.found_in(t.For, tree))))

    def visit(node: t.Node) -> Any:
        loop = t.with_children(node, visit)
        match loop:
            case t.For(name, t.Range(first, last), body) if first and last:
                if is_kept_whole(loop) or not _adds_to_target(body):
                    return loop
                is_cut = node in uncertain or (node in nested and _has_steady_term(loop))
                if is_cut or has_effects(loop.over):
                    always = t.Binary(t.Name(name), "==", t.Name(name))
                    return replace(loop, body=b.block(t.If(always, body)))
                return t.If(t.Binary(last, ">=", first), b.block(loop), line=loop.line)
        return loop

    return visit(tree)


def with_a_term_in_each_step(tree: t.Tree) -> t.Tree:
    """The function returns the tree with zero added in each loop whose terms hang on a size.

    The engine crashes on a long loop if an empty slice leaves it nothing to add to the target.
    """

    def is_term(node: t.Node) -> bool:
        return isinstance(node, t.Tilde) or (
            isinstance(node, t.Assign) and t.variable_in(node.target) == "target"
        )

    def rule(loop: t.Node) -> t.Node:
        if not isinstance(loop, t.For) or any(map(is_term, loop.body.statements)):
            return loop
        indices = (index for part in t.found_in(t.Indexed, loop.body) for index in part.indices)
        is_sliced = any(isinstance(index, t.Range) and index.last for index in indices)
        if not (is_sliced and any(map(is_term, t.walk(loop.body)))):
            return loop
        if not any(call.name in MEASURES for call in t.found_in(t.Call, *conditions_in(loop.body))):
            return loop
        return replace(loop, body=b.block(b.add_to_target(b.ZERO), *loop.body.statements))

    return t.rewritten(tree, rule)


def _has_steady_term(loop: t.For) -> bool:
    """Whether it may add to the target something that its counter has no part in."""
    moving = {loop.name}
    for own in t.walk(loop.body):
        if isinstance(own, t.Declare | t.Assign) and moving & t.names_in(own):
            moving |= {own.name} if isinstance(own, t.Declare) else t.assigned_in(own) - {"target"}
    simple = (own for own in t.walk(loop.body) if isinstance(own, t.Tilde | t.Assign | t.Declare))
    terms = [own for own in simple if _adds_to_target(b.block(own))]
    is_hidden = any(own.name.endswith("_lp") for own in t.found_in(t.Call, *terms))
    return is_hidden or any(moving.isdisjoint(t.names_in(own)) for own in terms)


def _adds_to_target(body: t.Block) -> bool:
    is_added = any(t.found_in(t.Tilde, body)) or "target" in t.assigned_in(body)
    return is_added or any(own.name.endswith("_lp") for own in t.found_in(t.Call, body))


def _maybe_in_loops(tree: t.Tree) -> set[t.Node]:
    """All of a function counts, since a loop may call it."""
    return set(t.walk(*tree.functions, *t.found_in(t.For, tree)))


def unfused_densities(tree: t.Tree) -> t.Tree:
    """The engine joins the like densities of a loop's steps into one. In `y ~ normal(mu[k], 1)` it
    then pairs each element of `y` with one of `mu`. It leaves alone a term that is summed first."""
    kinds, helpers = Kinds(tree), list[t.Function]()
    in_loops = _maybe_in_loops(tree)
    own = {function.name for function in tree.functions}

    def containers(call: t.Call) -> list[t.Expression]:
        """None, unless it is a density that may be joined wrongly."""
        ranks = [0 if isinstance(a, t.Literal) else kinds.of(a).rank for a in call.arguments]
        return [] if 2 in ranks else list(compress(call.arguments, ranks))

    def as_call(node: t.Node) -> t.Call | None:
        call = node if isinstance(node, t.Call) else density_of(node, tree)
        name = normalised(call.name) if call else ""
        return call if name.endswith("_lpdf") and name not in own else None

    calls = {node: call for node in t.walk(tree) if (call := as_call(node))}
    uses = Counter((call.name, name) for call in calls.values() for name in t.names_in(call))

    def is_repeated(node: t.Node, call: t.Call) -> bool:
        """The steps may also be written out."""
        given = [each for each in call.arguments if not isinstance(each, t.Literal)]
        if isinstance(node, t.Tilde) and len(given) == 1 and t.variable_in(given[0]):
            return False  # there is nothing to pair it with
        if node in in_loops:
            return bool(containers(call))
        shared = {name for name in t.names_in(call) if uses[call.name, name] >= _FEWEST_JOINED}
        return bool(shared and shared & t.names_in(*containers(call)))

    def summed(term: t.Expression) -> t.Call:
        return b.call("sum", t.Container("{}", (term,)))

    def visit(node: t.Node, may_drop: bool = True) -> Any:
        if isinstance(node, t.Function):
            may_drop = not node.name.endswith("_lp")
        changed = t.with_children(node, lambda child: visit(child, may_drop))
        if node not in calls or not is_repeated(node, calls[node]):
            return changed
        if isinstance(changed, t.Call):
            return summed(changed)
        assert isinstance(changed, t.Tilde)
        name, arguments = unnormalised(calls[node].name), changed.arguments
        if may_drop:
            term = summed(t.Call(name, arguments))
            return b.add_to_target(term, line=node.line)
        # An `_lp` function can't name an unnormalised density.
        given = [
            t.Declare(kinds.of(a).unsized, f"x{k}") for k, a in enumerate(calls[node].arguments)
        ]
        body = t.Jump("return", summed(b.call(name, *(t.Name(each.name) for each in given))))
        helpers.append(t.Function(REAL.unsized, fresh("apart_lpdf"), tuple(given), b.block(body)))
        return replace(changed, distribution=helpers[-1].name.removesuffix("_lpdf"))

    return b.with_functions(b.in_blocks(tree, b.INLINED_BLOCKS, visit), helpers)


def summed_targets(tree: t.Tree) -> t.Tree:
    """In a long loop the engine may take a container that is added to the target for a number."""
    kinds, in_loops = Kinds(tree), _maybe_in_loops(tree)

    def total(value: t.Expression, kind: Kind) -> t.Statement:
        if kind.rank < 2 or not kind.array_rank:
            return b.add_to_target(b.call("sum", value), line=value.line)
        held, step = t.Name(fresh("terms")), t.Name(fresh("step"))
        each = total(t.Indexed(held, (step,)), kind._replace(array_rank=kind.array_rank - 1))
        loop = t.For(step.name, t.Range(b.ONE, b.call("size", held)), b.block(each))
        return b.block(*b.temporary(kind, held.name, value), loop)

    def visit(node: t.Node) -> Any:
        match node:
            case t.Assign(t.Name("target"), _, value) if node in in_loops:
                return total(value, kind) if (kind := kinds.of(value)).rank else node
        return t.with_children(node, visit)

    return visit(tree)
