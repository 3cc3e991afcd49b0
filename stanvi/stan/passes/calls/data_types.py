"""Which expressions compiled Stan takes for data, even if a parameter decides their values."""

from collections.abc import Iterator
from itertools import chain

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds, normalised
from stanvi.stan.passes.dependence import MEASURES
from stanvi.stan.passes.functions import arguments_in, given_by_name, unambiguous

_TRUTHS = "<", "<=", ">", ">=", "==", "!=", "&&", "||", "!"


class DataTypes:
    """The class tells data from the rest, as the types of the C++ that Stan writes do.

    A function's variables count as data only if every call makes them so.
    """

    def __init__(self, tree: t.Tree) -> None:
        known, given = unambiguous(tree), arguments_in(tree)
        named = {normalised(name.name) for name in given_by_name(tree, to_solvers=True)}
        unknown = (each for each in tree.functions if each.name in named or each.name not in known)
        titles = "parameters", "transformed parameters", "model"
        statements = (statement for title in titles for statement in tree.block(title))
        self._others = _reals_in(*unknown, *statements)
        self._kinds, self._promoted = Kinds(tree), set[t.Node]()
        arguments = _reals_in(*chain(*(function.parameters for function in tree.functions)))
        while more := {
            name
            for _, name, value in given
            if name in arguments - self._others and not self.holds_as_argument(value)
        }:
            self._others |= more
            for function in tree.functions:
                if function.body and any(each.name in more for each in function.parameters):
                    self._others |= _reals_in(function.body)
                    self._promoted.update(_promoted_in(function))

    def holds(self, node: t.Node) -> bool:
        """The method returns whether it is data. A `~` is, if all its arguments are."""
        match node:
            case t.Name(name):
                return name not in self._others
            case t.Indexed(base):
                return self.holds(base)
            case _ if is_truth(node):
                return True
            case t.Call("target"):
                return False
            case t.Call(_, arguments) | t.Tilde(_, arguments):
                return all(map(self.holds_as_argument, arguments)) or self._is_count(node)
            case t.Container() | t.Conditional():
                if node in self._promoted or self.has_others(node):
                    return False
        return all([self.holds(child) for child in t.children(node)])  # noqa: C419

    def holds_as_argument(self, node: t.Expression) -> bool:
        """The method returns whether it is still data when it is given for a real.

        An integer that comes from a comparison of parameters then is not.
        """
        if not self.holds(node):
            return False
        return not self.has_others(node) or self._kinds.of(node).name != "int"

    def is_promoted(self, node: t.Node) -> bool:
        """The method returns whether it has the type of its function's variables."""
        return node in self._promoted

    def has_others(self, node: t.Node) -> bool:
        """The method returns whether it reads a variable that isn't data, if only for an index."""
        return not self._others.isdisjoint(reals_read(node, self._kinds))

    def _is_count(self, node: t.Node) -> bool:
        return isinstance(node, t.Call) and _gives_integers(node, self._kinds)


def is_truth(node: t.Node) -> bool:
    """The function returns whether it is a comparison or a logical operation."""
    return isinstance(node, t.Binary | t.Unary) and node.operator in _TRUTHS


def undeclared_reals(tree: t.Tree, kinds: Kinds) -> set[str]:
    """The function returns the variables that Stan's compiler doesn't know to be data.

    Among them are a function's arguments without `data`, whatever they are given.
    """
    fixed = set(t.walk(*tree.block("data"), *tree.block("transformed data")))
    names = _reals_in(*(node for node in t.found_in(t.Declare, tree) if node not in fixed))
    for loop in t.found_in(t.For, tree):
        if kinds.element(loop.over).name != "int" and names & set(reals_read(loop.over, kinds)):
            names.add(loop.name)
    return names


def reals_read(node: t.Node, kinds: Kinds) -> Iterator[str]:
    """The function yields the names by which Stan's compiler judges whether this is data.

    It takes any call that returns integers for data, whatever that is given.
    """
    if isinstance(node, t.Name):
        yield node.name
    elif not (isinstance(node, t.Call) and _gives_integers(node, kinds)):
        for child in t.children(node):
            yield from reals_read(child, kinds)


def _gives_integers(call: t.Call, kinds: Kinds) -> bool:
    return call.name in MEASURES or kinds.of(call).name == "int"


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
    return {each.name for each in declared if each.type.name != "int" and not each.type.is_data}
