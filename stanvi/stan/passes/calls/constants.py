"""What `~` drops, which depends on the arguments that compiled Stan takes for data."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import REAL, Kind, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.data_types import DataTypes, is_truth, reals_read
from stanvi.stan.passes.dependence import dependence_in
from stanvi.stan.passes.functions import (
    DENSITIES,
    arguments_in,
    drops_constants,
    given_by_name,
    has_effects,
    mentioned_in,
    recursive,
    renamed,
    run_within,
    unambiguous,
    with_calls,
)
from stanvi.stan.passes.naming import fresh, with_fresh_names

_DATA_BLOCKS = "data", "transformed data", "generated quantities"
# The library's functions that make an integer of a real, as the engine or a supplement names them.
_STEPS = re.compile("(int_step|is_nan|is_inf|rank|sort_indices_(asc|desc))$")
_DISCRETE = (
    *("bernoulli", "beta_binomial", "beta_neg_binomial", "binomial", "categorical"),
    *("dirichlet_multinomial", "discrete_range", "hypergeometric", "multinomial", "neg_binomial"),
    *("ordered_", "poisson", "yule_simon"),
)


def is_discrete(name: str) -> bool:
    """The function returns whether this names one of Stan's own distributions of integers."""
    return name.startswith(_DISCRETE)


def density_of(node: t.Node, tree: t.Tree) -> t.Call | None:
    """The whole density, if it is one of Stan's own that this drops constants from."""
    if not isinstance(node, t.Tilde | t.Call):  # it is asked of every node
        return None
    own = {function.name for function in tree.functions}
    match node:
        case t.Tilde(name, arguments) if own.isdisjoint(name + end for end in DENSITIES):
            return t.Call(name + DENSITIES[is_discrete(name)], arguments)
        case t.Call(name) if drops_constants(node) and normalised(name) not in own:
            return replace(node, name=normalised(name))
    return None


def may_drop_what_varies(tree: t.Tree) -> bool:
    """The function returns whether it may matter which terms a `~` or a `_lupdf` drops.

    That takes a parameter that decides a condition or an integer, or a density whose value is used.
    """
    nodes = list(t.walk(*(part for part in tree.sections if part.title not in _DATA_BLOCKS)))
    if not any(map(drops_constants, nodes)):
        return False
    if _with_values_used(tree):
        return True
    deciding = [node for node in nodes if is_truth(node) or _is_step(node)]
    return bool(deciding) and any(map(dependence_in(tree).may_vary, deciding))


def _with_values_used(tree: t.Tree) -> set[t.Node]:
    """The function returns what drops constants, where more is done with it than adding it up."""
    dropping, calls = set(filter(drops_constants, t.walk(tree))), list(t.found_in(t.Call, tree))
    shown = t.walk(*(call for call in calls if call.name in ("print", "reject")))
    if {call for call in calls if call.name == "target"}.difference(shown):
        return dropping
    added = (
        node.value for node in t.found_in(t.Assign, tree) if t.variable_in(node.target) == "target"
    )
    dropping.difference_update(*map(b.summands, added))
    return run_within(tree, *(node for node in dropping if isinstance(node, t.Call)))


def _is_step(node: t.Node) -> bool:
    return isinstance(node, t.Call) and _STEPS.search(node.name) is not None


def sensitive_densities(tree: t.Tree, types: DataTypes) -> dict[t.Node, t.Call]:
    """The function returns each `~` or `_lupdf` whose dropped terms may vary, with its density.

    They do if a parameter decides whether it is reached, or picks any of its data, or if its
    value is put to another use than adding it to the target.
    """
    dependence = dependence_in(tree)
    varying = dependence.under_conditions(in_whole_loops=False) | _with_values_used(tree)

    def is_picked(argument: t.Expression) -> bool:
        return dependence.may_vary(argument) and types.holds_as_argument(argument)

    return {
        node: density
        for node in t.walk(tree)
        if (density := density_of(node, tree))
        and (node in varying or any(map(is_picked, density.arguments)))
    }


def without_data_densities(tree: t.Tree) -> t.Tree:
    """The function returns the tree without the sensitive densities that have only data.

    Of those Stan only checks the arguments. The engine may add the density.
    """
    if not may_drop_what_varies(tree):
        return tree
    copied = tree
    while (more := _with_a_copy_for_each_call(copied, _dropping(copied))) is not copied:
        copied = more
    types = DataTypes(copied)
    if not (sensitive := sensitive_densities(copied, types)):
        return tree

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        if not (node in sensitive and types.holds(node)):
            return changed
        density = density_of(changed, copied)
        assert density
        checked = t.Binary(density, ">", b.call("positive_infinity"))
        if isinstance(node, t.Tilde):
            return b.add_to_target(checked, line=node.line)
        return t.Binary(t.Literal("1.0"), "*", checked)

    return visit(copied)


def _dropping(tree: t.Tree) -> set[str]:
    reaching = (
        function
        for function in tree.functions
        if any(map(drops_constants, run_within(tree, function)))
    )
    return {function.name for function in reaching} - recursive(tree)


def with_data_shown(tree: t.Tree) -> t.Tree:
    """The function returns the tree with the data of each sensitive density plainly typed so.

    The engine goes by the type that Stan's compiler gives an argument's outermost operation. That
    isn't data for a function's argument, an inlined call, or an index that compares parameters.
    Each call gets its own copy of a function, which declares which of its arguments are data.
    """
    if not may_drop_what_varies(tree):
        return tree
    cyclic = recursive(tree)
    while (
        copied := _with_a_copy_for_each_call(tree, leading_to_sensitive(tree) - cyclic)
    ) is not tree:
        tree = copied
    types, kinds, holding = DataTypes(tree), Kinds(tree), leading_to_sensitive(tree)
    if not (sensitive := sensitive_densities(tree, types)):
        return tree
    given = {value for callee, _, value in arguments_in(tree) if callee in holding}
    given.update(*(density.arguments for density in sensitive.values()))
    defined, within_given = {function.name for function in tree.functions}, set(t.walk(*given))
    one = t.Name(fresh("one"))  # a local variable, which is never data
    (identity,) = b.parsed(f"int {fresh('truth')}(int truth) {{ return truth; }}")

    def visit(node: Any, is_within_data: bool = False) -> Any:
        is_data = isinstance(node, t.Expression) and node in given and types.holds_as_argument(node)
        changed: Any = t.with_children(
            node, partial(visit, is_within_data=is_within_data or is_data)
        )
        if types.is_promoted(node) and node in within_given and kinds.of(node).name != "int":
            return _times(changed, kinds.of(node), one)
        if isinstance(node, t.Function) and one in t.walk(changed):
            declared = t.Declare(REAL.unsized, one.name, b.ONE)
            return with_fresh_names(b.with_body(changed, declared, *changed.body.statements))
        if is_within_data and is_truth(node) and types.has_others(node):
            return b.call(identity.name, changed)
        if is_data and not defined.isdisjoint(mentioned_in(node)):
            return _as_operation(changed, kinds.of(node))
        return changed

    return _with_data_declared(b.with_functions(visit(tree), [identity]), holding)


def _times(value: t.Expression, kind: Kind, one: t.Name) -> t.Expression:
    """The function returns the same value, with a factor of `one` in it."""
    if not kind.array_rank:
        return t.Binary(one, "*", value)
    inner = kind._replace(array_rank=kind.array_rank - 1)
    match value:
        case t.Container(_, (first, *rest)):
            return replace(value, items=(_times(first, inner, one), *rest))
        case t.Conditional(_, then):
            return replace(value, then=_times(then, kind, one))
    return value


def _as_operation(value: t.Expression, kind: Kind) -> t.Expression:
    """The function returns the same value from an operation, which keeps its type when inlined."""
    if kind.name == "int" or kind.is_nested:
        return value
    return b.call("to_array_1d", value) if kind.array_rank else t.Binary(b.ONE, "*", value)


def leading_to_sensitive(tree: t.Tree) -> set[str]:
    """The function returns the names of the functions that lead to a sensitive density."""
    if not any(map(drops_constants, t.walk(*tree.functions))):
        return set()
    sensitive = sensitive_densities(tree, DataTypes(tree)).keys()
    return {
        function.name
        for function in tree.functions
        if not sensitive.isdisjoint(run_within(tree, function))
    }


def _with_data_declared(tree: t.Tree, names: set[str]) -> t.Tree:
    """The function returns the tree with `data` on each argument of these that can have it."""
    kinds = Kinds(tree)
    names = names - {normalised(each.name) for each in given_by_name(tree, to_solvers=True)}
    given = [(name, value) for function, name, value in arguments_in(tree) if function in names]

    def is_data(value: t.Expression) -> bool:
        others = map(t.Name, set(reals_read(value, kinds)) - data)
        return all(kinds.is_variable(each) and kinds.of(each).name == "int" for each in others)

    plain = (each for title in _DATA_BLOCKS for each in tree.block(title))
    data = {each.name for each in t.found_in(t.Declare, *plain)} | {name for name, _ in given}
    data |= {each.name for each in t.found_in(t.Declare, tree) if each.type.is_data}
    data -= {name for name, value in given if has_effects(value)}
    while varying := {name for name, value in given if name in data and not is_data(value)}:
        data -= varying

    def marked(parameter: t.Declare) -> t.Declare:
        if parameter.type.name == "int" or parameter.name not in data:
            return parameter
        return replace(parameter, type=replace(parameter.type, is_data=True))

    functions = (
        replace(function, parameters=tuple(map(marked, function.parameters)))
        if function.name in names
        else function
        for function in tree.functions
    )
    return tree.with_blocks({"functions": tuple(functions)})


def _with_a_copy_for_each_call(tree: t.Tree, names: set[str]) -> t.Tree:
    callees, called, copies = unambiguous(tree), set[str](), list[t.Function]()

    def copied(call: t.Call) -> t.Call:
        name = normalised(call.name)
        if name not in called:
            called.update({name} & names & callees.keys())
            return call
        copies.append(replace(callees[name], name=fresh(name)))
        return renamed(call, copies[-1].name)

    changed = with_calls(tree, copied)
    return b.with_functions(changed, copies) if copies else tree
