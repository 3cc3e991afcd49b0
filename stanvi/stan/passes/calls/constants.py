"""What `~` drops, which depends on the arguments that compiled Stan takes for data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES, dependence_in
from stanvi.stan.passes.functions import (
    DENSITIES,
    arguments_in,
    drops_constants,
    given_by_name,
    has_effects,
    recursive,
    renamed,
    run_within,
    unambiguous,
    with_calls,
)
from stanvi.stan.passes.naming import fresh

_DATA_BLOCKS = "data", "transformed data", "generated quantities"
_DISCRETE = (
    *("bernoulli", "beta_binomial", "beta_neg_binomial", "binomial", "categorical"),
    *("dirichlet_multinomial", "discrete_range", "hypergeometric", "multinomial", "neg_binomial"),
    *("ordered_", "poisson", "yule_simon"),
)
_TRUTHS = "<", "<=", ">", ">=", "==", "!=", "&&", "||", "!"


class DataTypes:
    """Which expressions compiled Stan takes for data, even if a parameter decides on their values.

    A function's variables count as data only if every call makes them so.
    """

    def __init__(self, tree: t.Tree) -> None:
        known, given = unambiguous(tree), arguments_in(tree)
        named = {normalised(own.name) for own in given_by_name(tree)}
        unknown = (own for own in tree.functions if own.name in named or own.name not in known)
        titles = "parameters", "transformed parameters", "model"
        self._others = _reals_in(*unknown, *(own for title in titles for own in tree.block(title)))
        self._kinds, self._promoted = Kinds(tree), set[t.Node]()
        arguments = _reals_in(*(own for each in tree.functions for own in each.parameters))
        while more := {
            name
            for _, name, value in given
            if name in arguments - self._others and not self.holds_as_argument(value)
        }:
            self._others |= more
            for own in tree.functions:
                if own.body and any(each.name in more for each in own.parameters):
                    self._others |= _reals_in(own.body)
                    self._promoted.update(_promoted_in(own))

    def holds(self, node: t.Node) -> bool:
        match node:
            case t.Name(name):
                return name not in self._others
            case t.Indexed(base):
                return self.holds(base)
            case t.Binary(operator=operator) | t.Unary(operator) if operator in _TRUTHS:
                return True
            case t.Call(name) if name in MEASURES or name == "target":
                return name in MEASURES
            case t.Call(_, arguments) | t.Tilde(_, arguments):
                return all(map(self.holds_as_argument, arguments))
            case t.Container() | t.Conditional():
                if node in self._promoted or self.has_others(node):
                    return False
        return all([self.holds(child) for child in t.children(node)])  # noqa: C419

    def holds_as_argument(self, node: t.Expression) -> bool:
        """An integer that comes from a parameter becomes a real that is no longer data."""
        if not self.holds(node):
            return False
        return not self.has_others(node) or self._kinds.of(node).name != "int"

    def has_others(self, node: t.Node) -> bool:
        """Whether it reads any variable that isn't data, if only to pick an element."""
        if isinstance(node, t.Call) and node.name in MEASURES:
            return False
        is_other = isinstance(node, t.Name) and node.name in self._others
        return is_other or any([self.has_others(child) for child in t.children(node)])  # noqa: C419


def _promoted_in(function: t.Function) -> Iterator[t.Node]:
    """What takes the type of its local variables, and not that of the arguments that it reads."""
    reals = _reals_in(function)
    for node in t.walk(function):
        match node:
            case t.Container() if reals & t.names_in(node):
                yield node
            case t.Conditional() if reals & t.names_in(node):
                if not all(reals & t.names_in(arm) for arm in (node.then, node.otherwise)):
                    yield node


def _reals_in(*nodes: t.Node) -> set[str]:
    declared = t.found_in(t.Declare, *nodes)
    return {own.name for own in declared if own.type.name != "int" and not own.type.is_data}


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


def without_data_densities(tree: t.Tree) -> t.Tree:
    """Of a `~` between data Stan only checks the arguments. The engine may add the density, which
    is no constant where a parameter picks the data or decides whether it is reached."""
    if not has_varying_truths(tree):
        return tree
    copied = tree
    while (more := _with_a_copy_for_each_call(copied, _dropping(copied))) is not copied:
        copied = more
    dependence, types = dependence_in(copied), DataTypes(copied)
    varying = dependence.under_conditions(in_whole_loops=False)

    def visit(node: t.Node) -> Any:
        changed = t.with_children(node, visit)
        density = density_of(changed, copied)
        if not (density and types.holds(node) and (node in varying or dependence.may_vary(node))):
            return changed
        checked = t.Binary(density, ">", b.call("positive_infinity"))
        if isinstance(node, t.Tilde):
            return t.Assign(t.Name("target"), "+=", checked, line=node.line)
        return t.Binary(t.Literal("1.0"), "*", checked)

    dropped = visit(copied)
    return tree if dropped is copied else dropped


def has_varying_truths(tree: t.Tree) -> bool:
    nodes = list(t.walk(*(own for own in tree.sections if own.title not in _DATA_BLOCKS)))
    truths = [
        own for own in nodes if isinstance(own, t.Binary | t.Unary) and own.operator in _TRUTHS
    ]
    if not (truths and any(map(drops_constants, nodes))):
        return False
    dependence = dependence_in(tree)
    return any(map(dependence.may_vary, truths))


def _dropping(tree: t.Tree) -> set[str]:
    reaching = (own for own in tree.functions if any(map(drops_constants, run_within(tree, own))))
    return {own.name for own in reaching} - recursive(tree)


def with_data_arguments(tree: t.Tree) -> t.Tree:
    """What `~` drops depends on which of its arguments are data, and under a condition that varies
    it is no constant. There, each call gets a copy of the function that declares which are."""
    if not (sensitive := _dropping_in_branches(tree)):
        return tree
    cyclic = recursive(tree)
    while (copied := _with_a_copy_for_each_call(tree, sensitive - cyclic)) is not tree:
        tree, sensitive = copied, _dropping_in_branches(copied)
    data = _data_typed(tree, sensitive)

    def marked(own: t.Declare) -> t.Declare:
        is_data = own.type.name != "int" and own.name in data
        return replace(own, type=replace(own.type, is_data=True)) if is_data else own

    functions = (
        replace(own, parameters=tuple(map(marked, own.parameters)))
        if own.name in sensitive
        else own
        for own in tree.functions
    )
    return tree.with_blocks({"functions": tuple(functions)})


def _data_typed(tree: t.Tree, functions: set[str]) -> set[str]:
    """The variables that Stan takes for data, with those of these functions' that could be."""
    kinds = Kinds(tree)
    functions = functions - {normalised(each.name) for each in given_by_name(tree)}
    given = [(name, value) for function, name, value in arguments_in(tree) if function in functions]

    def is_data(value: t.Expression) -> bool:
        others = map(t.Name, t.names_in(value) - data)
        are_integers = (kinds.is_variable(each) and kinds.of(each).name == "int" for each in others)
        return all(are_integers) and not has_effects(value)

    plain = (each for title in _DATA_BLOCKS for each in tree.block(title))
    data = {each.name for each in t.found_in(t.Declare, *plain)} | {name for name, _ in given}
    data |= {each.name for each in t.found_in(t.Declare, tree) if each.type.is_data}
    while varying := {name for name, value in given if name in data and not is_data(value)}:
        data -= varying
    return data


def _dropping_in_branches(tree: t.Tree) -> set[str]:
    if not any(map(drops_constants, t.walk(*tree.functions))):
        return set()
    varying = dependence_in(tree, counting_reals=True).under_conditions(in_whole_loops=False)
    branched = set(filter(drops_constants, varying))
    return {own.name for own in tree.functions if not branched.isdisjoint(run_within(tree, own))}


def _with_a_copy_for_each_call(tree: t.Tree, names: set[str]) -> t.Tree:
    own, called, copies = unambiguous(tree), set[str](), list[t.Function]()

    def copied(call: t.Call) -> t.Call:
        name = normalised(call.name)
        if name not in called:
            called.update({name} & names & own.keys())
            return call
        copies.append(replace(own[name], name=fresh(name)))
        return renamed(call, copies[-1].name)

    changed = with_calls(tree, copied)
    return b.with_functions(changed, copies) if copies else tree
