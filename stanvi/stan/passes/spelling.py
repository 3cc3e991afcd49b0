"""Longer ways to say what the engine refuses to load."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import INT, REAL, Kind, Kinds, normalised
from stanvi.stan.language.writing import CONDITIONED
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES, dependence_in, is_kept_whole
from stanvi.stan.passes.functions import has_effects, mentioned_in, reached_from, run_within
from stanvi.stan.passes.naming import as_written, fresh, with_fresh_names


def plain_integers(tree: t.Tree) -> t.Tree:
    """Where it needs an integer as it loads, the engine lacks three indices at once, and it lacks
    `%` and `!` of a parameter's size."""
    kinds = Kinds(tree)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Indexed(t.Indexed(base, first), second)):  # which was split just now
                return replace(node, target=t.Indexed(base, first + second))
            case t.Indexed(base, indices) if len(indices) > 2 and kinds.of(node) == INT:
                return t.Indexed(t.Indexed(base, indices[:-1]), indices[-1:])
            case t.Unary("!", operand):
                return t.Binary(operand, "==", b.ZERO)
            case t.Binary(left, "%", right) if not has_effects(node):
                return t.Binary(left, "-", t.Binary(t.Binary(left, "%/%", right), "*", right))
        return node

    return t.rewritten(tree, rule)


def guarded_outcomes(tree: t.Tree) -> t.Tree:
    """The engine takes an empty array of integers for one of reals, and so not for outcomes."""
    kinds, own = Kinds(tree), {function.name for function in tree.functions}

    def are_counts(outcomes: t.Expression, *names: str) -> bool:
        is_builtin = own.isdisjoint(map(normalised, names))
        return is_builtin and not has_effects(outcomes) and kinds.of(outcomes) == Kind("int", 1)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Tilde(name, (first, *_)) if are_counts(first, f"{name}_lpmf", f"{name}_lpdf"):
                return t.If(_has_elements(first), b.block(node), line=node.line)
            case t.Call(name, (first, *_)) if name.endswith(CONDITIONED) and are_counts(
                first, name
            ):
                if_none = t.Literal("1.0" if name.endswith("_cdf") else "0.0")
                return t.Conditional(_has_elements(first), node, if_none)
        return node

    return t.rewritten(tree, rule)


def plain_assignments(tree: t.Tree, skips_empty: bool) -> t.Tree:
    """The engine may refuse to set a matrix's row by one index, or an array with no elements.

    It can't even hold some empty arrays of containers. As a last resort, one isn't computed.
    """
    kinds = Kinds(tree)
    temporaries, is_filled = b.temporaries_in(tree), _fullness(tree)

    def unless_empty(variable: t.Name, value: t.Expression) -> t.If:
        assigned = b.block(b.assign(variable.name, value))
        if skips_empty and kinds.of(variable).is_nested and _is_inert(tree, value):
            return t.If(is_filled(variable), assigned)
        message = f'"{as_written(variable.name)} is empty, and its value must match in size"'
        checked = b.block(b.reject_if(_has_elements(value), t.Literal(message)))
        return t.If(_has_elements(variable), assigned, checked)

    def rule(node: t.Node) -> t.Node | list[t.Node]:
        match node:
            case t.Assign(t.Indexed(base, indices)) if kinds.of(base).name == "matrix":
                if len(indices) == kinds.of(base).rank - 1:
                    return replace(node, target=t.Indexed(base, (*indices, t.Range())))
            case t.Assign(t.Name(name) as whole, "=", value) if name not in temporaries:
                if kinds.of(whole).array_rank:
                    return unless_empty(whole, value)
            case t.Declare(declared, name, value) if value and declared.dimensions:
                return [replace(node, value=None), unless_empty(t.Name(name), value)]
        return node

    return t.rewritten(tree, rule)


def without_empty_parts(tree: t.Tree) -> t.Tree:
    """As a last resort, nothing is computed for a part of a nested array that has no elements."""
    kinds, is_filled = Kinds(tree), _fullness(tree)

    def guarded(node: t.Assign, whole: t.Name, indices: tuple[t.Expression, ...]) -> t.If:
        condition = is_filled(whole)
        for index in indices:
            match index:
                case t.Range(first, last) if last:
                    condition = t.Binary(condition, "&&", t.Binary(last, ">=", first or b.ONE))
                case t.Name() | t.Indexed() | t.Call() if not kinds.is_single(index):
                    condition = t.Binary(condition, "&&", _has_elements(index))
        return t.If(condition, b.block(node), line=node.line)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Indexed(t.Name() as whole, indices), _, value):
                is_part = kinds.of(whole).is_nested and kinds.of(value).rank
                return guarded(node, whole, indices) if is_part and _is_inert(tree, node) else node
        return node

    return t.rewritten(tree, rule)


def without_idle_branches(tree: t.Tree) -> t.Tree:
    """The engine refuses a branch that has no effect. Those that plainly have none are removed."""
    own = {function.name for function in tree.functions}

    def is_idle(branch: t.If) -> bool:
        inside = {each.name for each in t.found_in(t.Declare, branch)}
        is_heard = any(isinstance(each, t.Tilde | t.Evaluate | t.Jump) for each in t.walk(branch))
        is_calling = has_effects(branch) or not own.isdisjoint(mentioned_in(branch))
        return t.assigned_in(branch) <= inside and not (is_heard or is_calling)

    return t.rewritten(tree, lambda node: [] if isinstance(node, t.If) and is_idle(node) else node)


def witnessed_branches(tree: t.Tree) -> t.Tree:
    """The others are each given an effect that can't show, in case the optimiser finds none. In a
    loop the engine may crash on that, so there a branch that it can't decide is made one piece."""
    dependence = dependence_in(tree, counting_reals=True)
    declared = t.found_in(t.Declare, *tree.block("model"), *tree.block("transformed parameters"))
    made = {
        own.name
        for own in (*declared, *t.found_in(t.Declare, *tree.functions))
        if Kind.of(own.type).rank
    }
    loops = (own for own in t.walk(tree) if isinstance(own, t.For | t.While))
    looped = run_within(tree, *(own.body for own in loops))

    def is_undecided(condition: t.Expression) -> bool:
        return dependence.may_vary(condition) or bool(made & t.names_in(condition))

    def visit(node: t.Node) -> Any:
        match node:
            case t.If(condition) | t.While(condition) if node in looped:
                if is_undecided(condition) and not any(t.found_in(t.Jump, node)):
                    return b.one_piece(node)
        changed = t.with_children(node, visit)
        match changed:
            case t.For() if not is_kept_whole(changed):
                return changed
            case t.If() if any(own.kind == "return" for own in t.found_in(t.Jump, changed)):
                return changed
            case t.If(then=body) | t.While(body=body) | t.For(body=body) if node not in looped:
                seen = fresh("seen")
                marked = b.block(b.assign(seen, b.ONE), *body.statements)
                branch = t.with_children(changed, lambda part: marked if part is body else part)
                never = b.reject_if(t.Binary(t.Name(seen), "<", b.ZERO))
                return b.block(*b.temporary(REAL, seen, b.ZERO), branch, never)
        return changed

    return visit(tree)


def target_in_model(tree: t.Tree, always: bool) -> t.Tree:
    """The engine can't always compute outputs from transformed parameters that add to the target,
    above all in a branch. So they call functions that don't, and the model repeats the block."""
    statements = tree.block("transformed parameters")
    adding = sorted(name for name in reached_from(tree, *statements) if name.endswith("_lp"))
    reached = run_within(tree, *statements) if adding else set()
    called = (own.name for own in reached if isinstance(own, t.Call))
    if not adding or any(name.endswith(("jacobian", "target")) for name in called):
        return tree
    if not always and reached.isdisjoint(dependence_in(tree).under_conditions()):
        return tree
    plain = {name: f"{fresh(name)}_plain" for name in adding}

    def silenced(node: t.Node) -> t.Node | list[t.Node]:
        match node:
            case t.Tilde() | t.Assign(t.Name("target")):
                return []
            case t.Call(name) | t.Function(name=name) if name in plain:
                return replace(node, name=plain[name])
        return node

    again = with_fresh_names(b.block(*map(_unconstrained, statements)))
    blocks = {
        "transformed parameters": t.rewritten(b.block(*statements), silenced).statements,
        "model": (again, *tree.block("model")),
    }
    copies = (t.rewritten(own, silenced) for own in tree.functions if own.name in plain)
    return b.with_functions(tree.with_blocks(blocks), copies)


def interpreted_outputs(tree: t.Tree) -> t.Tree:
    """A size that the engine can't work out as it loads makes it run the outputs statement by
    statement. That is slow, but takes every call."""
    zero, empty = fresh("zero"), fresh("empty")
    (function,) = b.parsed(f"""void f() {{ array[1] real {zero}; {zero}[1] = 0;
        array[{zero}[1] > 0] real {empty}; if (size({empty}) > 0) reject(""); }}""")
    assert function.body
    title = "generated quantities"
    return tree.with_blocks({title: (function.body, *tree.block(title))})


def _is_inert(tree: t.Tree, node: t.Node) -> bool:
    may_reject = any(isinstance(own, t.Evaluate) for own in run_within(tree, node))
    return not (may_reject or has_effects(node))


def _fullness(tree: t.Tree) -> Callable[[t.Name], t.Expression]:
    """Whether a variable has elements, by its declared sizes if those can't have changed. An empty
    array that a branch both reads and assigns would lose its sizes."""
    declared = {
        own.name: sizes_of(own.type)
        for own in t.found_in(t.Declare, tree)
        if Kind.of(own.type).is_nested
    }
    integers = {own.name for own in t.found_in(t.Declare, tree) if own.type.name == "int"}
    changed = t.assigned_in(tree) & integers

    def is_filled(variable: t.Name) -> t.Expression:
        sizes = declared.get(variable.name, ())
        is_steady = all(own.name in MEASURES for own in t.found_in(t.Call, *sizes))
        if not (sizes and is_steady) or changed & t.names_in(*sizes):
            return _has_elements(variable)
        return t.Binary(reduce(lambda a, c: t.Binary(a, "*", c), sizes), ">", b.ZERO)

    return is_filled


def _has_elements(container: t.Expression) -> t.Expression:
    return t.Binary(b.call("num_elements", container), ">", b.ZERO)


def _unconstrained(own: t.Statement) -> t.Statement:
    if not isinstance(own, t.Declare):
        return own
    return replace(own, type=Kind.of(own.type).sized(sizes_of(own.type)))
