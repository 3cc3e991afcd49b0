"""Keeps the engine from reading a constant that a variable no longer holds.

It notes the constants that it sees assigned while it loads. If a piece then changes the variable,
it may go on using what it noted: to decide a condition, and for the elements of a container. A
constant that is assigned in a piece of its own isn't noted.
"""

from collections.abc import Callable
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.data_types import is_truth
from stanvi.stan.passes.conditions.branches import has_changing_sizes
from stanvi.stan.passes.dependence import Dependence, conditions_in, dependence_in
from stanvi.stan.passes.functions import arguments_in, mentioned_in


def hidden_constants(tree: t.Tree) -> t.Tree:
    """The function returns the tree with each such constant assigned in a piece.

    A loop that becomes a piece for that may change further variables, so this is repeated.
    """
    while (hidden := _hidden_once(tree)) is not tree:
        tree = hidden
    return tree


def _hidden_once(tree: t.Tree) -> t.Tree:
    kinds, dependence = Kinds(tree), dependence_in(tree)
    if not (varying := dependence.under_conditions()):
        return tree
    temporaries = b.temporaries_in(tree)

    def changed_in(nodes: frozenset[t.Node], is_wanted: Callable[[Kind], bool]) -> set[str]:
        names = t.assigned_in(*(node for node in nodes if isinstance(node, t.Assign)))
        variables = filter(kinds.is_variable, map(t.Name, names - temporaries))
        return {variable.name for variable in variables if is_wanted(kinds.of(variable))}

    # Whatever a piece stores varies for the engine, even if it is made of data.
    stored = changed_in(varying, lambda kind: kind.name != "int")
    is_known = all(dependence.may_vary(t.Name(name)) for name in stored)
    engines = dependence if is_known else Dependence(tree, also_varying=stored)
    uncertain, branched = engines.under_conditions(), engines.under_conditions(in_whole_loops=False)
    integers = changed_in(branched, lambda kind: kind.name == "int" and kind.rank > 0)
    reals = changed_in(uncertain, lambda kind: kind.name != "int")
    containers, tested = changed_in(uncertain, lambda kind: kind.rank > 0), reals & _tested(tree)
    hidden = {
        "functions": integers | tested | (reals & containers),
        "transformed parameters": integers | tested | (reals & containers),
        "model": integers | tested,
        "generated quantities": tested | containers,
    }

    def visit(node: t.Node, names: set[str]) -> Any:
        match node:
            case t.Section(title):
                if not (names := hidden.get(title, set())):
                    return node
            case _ if node in varying and not isinstance(node, t.Function):
                return node
            case t.Declare(value=value) | t.Assign(t.Name(), _, value) if (
                value and dependence.must_vary(value)
            ):
                return node
            case t.Declare(_, name, value) if value and name in names:
                return b.one_piece(node)
            case t.Assign() | t.For() if names & t.assigned_in(node):
                if not (isinstance(node, t.For) and has_changing_sizes(node)):
                    return b.one_piece(node)
        return t.with_children(node, lambda child: visit(child, names))

    return visit(tree, set())


def _tested(tree: t.Tree) -> set[str]:
    """The function returns the variables on which any condition or comparison depends."""
    names = set(mentioned_in(*conditions_in(tree), *filter(is_truth, t.walk(tree))))
    flows = [({name}, value) for _, name, value in arguments_in(tree)]
    flows += [({node.name}, node.value) for node in t.found_in(t.Declare, tree) if node.value]
    flows += [(t.assigned_in(node), node.value) for node in t.found_in(t.Assign, tree)]
    for function in tree.functions:
        returns = t.found_in(t.Jump, function)
        flows += [({function.name}, jump.value) for jump in returns if jump.value]
    while more := set(mentioned_in(*(value for given, value in flows if given & names))) - names:
        names |= more
    return names
