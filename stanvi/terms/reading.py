"""The terms that a program adds to its target, each by itself and with all its constants.

Each is multiplied by a new parameter, so one gradient gives the values of them all. In the same
way it counts the elements that each prior is of.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import REAL, Kind, Kinds, normalised
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.constants import is_discrete
from stanvi.stan.passes.dependence import Dependence
from stanvi.stan.passes.functions import DENSITIES, unnormalised
from stanvi.stan.passes.naming import fresh
from stanvi.stan.session import session
from stanvi.terms.rewriting import program_of, recipe_for, statements, tree_of

_WEIGHTS = "stanvi_weights"  # two for each term: of its value, and of its size
_RESHAPINGS = "to_vector", "to_row_vector", "to_array_1d", "to_matrix"
_OF_A_VALUE = re.compile("_(lpdf|lpmf|lcdf|lccdf)$")


class Term(NamedTuple):
    expression: t.Expression
    line: int
    source: t.Node  # the statement or the summand that adds it, in the tree of `Terms`
    truncation: t.Range | None = None
    varies: bool = True  # with the parameters
    is_of_data: bool = False  # it is a density or a tail probability of data

    @property
    def subjects(self) -> list[t.Expression]:
        """What its densities are of; or all of it, if it has none."""
        return [own.arguments[0] for own in self.densities] or [self.expression]

    @property
    def variable(self) -> str | None:
        """The property names the variable of which, or of whose part, the term is the density."""
        if self.densities != [self.expression]:
            return None
        variate = self.densities[0].arguments[0]
        while isinstance(variate, t.Call | t.Unary):
            if isinstance(variate, t.Unary) and variate.operator == "'":
                variate = variate.operand
            elif isinstance(variate, t.Call) and variate.name in _RESHAPINGS:
                variate = variate.arguments[0]
            else:
                return None
        return t.variable_in(variate)

    @property
    def densities(self) -> list[t.Call]:
        calls = t.found_in(t.Call, self.expression)
        return [own for own in calls if own.name.endswith(("_lpdf", "_lpmf"))]


class Terms:
    def __init__(self, model: Loaded, instead: Mapping[int, t.Expression] | None = None) -> None:
        """`instead` has expressions to take the places of some terms."""
        self.model, self.terms, self._instead = model, list[Term](), instead or {}
        tree = tree_of(program_of(model, "this")).with_blocks({"generated quantities": ()})
        self.tree = t.rewritten(tree, _with_constants)
        with t.deep_recursion():
            self.kinds, self._sums = Kinds(self.tree), _running_sums(self.tree)
            self.may_vary = Dependence(self.tree).may_vary
        weighted = t.rewritten(t.rewritten(self.tree, self._weighted), _passing_weights)
        weights = statements(f"vector[{2 * max(len(self.terms), 1)}] {_WEIGHTS};")
        weighted = weighted.with_blocks({"parameters": (*weighted.block("parameters"), *weights)})
        self._backend = load(recipe_for(model, weighted)).backend

    def values(self, points: Array) -> tuple[Array, Array]:
        """The whole log density at each point, and a column for each term."""
        whole, slopes = self._by_weights(points)
        return whole, slopes[:, 0::2]

    def sizes(self, point: Array) -> Array:
        """The method returns how many elements of a parameter each term is the density of at this
        point, over all loops and branches."""
        return np.abs(self._by_weights(point[None])[1][0, 1::2])

    def size_of(self, variate: t.Expression) -> t.Expression:
        """The method returns an expression for the number of the variate's elements."""
        kind = self.kinds.of(variate)
        counter = "size" if kind.name.startswith("tuple") else "num_elements"  # which takes none
        return b.call(counter, variate) if kind.rank else b.ONE

    def sources(self, *expressions: t.Expression) -> set[str] | None:
        """The parameters from which these are computed. None if arrays of real data enter too."""
        names = t.names_in(*expressions)
        given = [(own.name, own.value) for own in t.found_in(t.Declare, self.tree) if own.value]
        given += [(t.variable_in(a.target) or "", a.value) for a in t.found_in(t.Assign, self.tree)]
        while more := t.names_in(*(value for name, value in given if name in names)) - names:
            names |= more
        declared = [own for name, own in self.model.declarations.items() if name in names]
        if any(own.block == "data" and own.kind == "real" and own.rank for own in declared):
            return None
        return names & {own.name for own in t.found_in(t.Declare, *self.tree.block("parameters"))}

    def _by_weights(self, points: Array) -> tuple[Array, Array]:
        """The method returns the whole log density, and its slopes by the weights."""
        weights = np.tile([1.0, 0.0], (len(points), max(len(self.terms), 1)))
        with session(self._backend, 1) as target:
            whole, gradients = target.log_density_gradient(np.hstack([points, weights]))
        return whole, gradients[:, self.model.dimension :][:, : 2 * len(self.terms)]

    def _weighted(self, node: t.Node) -> t.Node:
        match node:
            case t.Tilde(truncation=bounds) if not bounds or len(self.terms) in self._instead:
                term = self._term(self._density(node), node.line, node)
                return b.add_to_target(term, line=node.line)
            case t.Tilde(truncation=truncation):  # which Stan is left to work out
                density = self._density(node)
                constants = t.Binary(
                    density, "-", replace(density, name=unnormalised(density.name))
                )
                added = b.add_to_target(constants)
                return self._measured(Term(density, node.line, node, truncation), node, added)
            case t.Assign(t.Name("target"), _, value) if self.kinds.of(value).array_rank:
                return self._measured(Term(value, node.line, node), node)
            case t.Assign(t.Name(name), _, value) | t.Declare(_, name, value) if value:
                if name in ("target", *self._sums):
                    each = _for_summands(value, partial(self._term, line=node.line))
                    return replace(node, value=each)
        return node

    def _term(
        self, expression: t.Expression, line: int, tilde: t.Tilde | None = None
    ) -> t.Expression:
        if isinstance(expression, t.Name) and expression.name in self._sums:
            return expression
        shown = self._instead.get(len(self.terms), expression)
        weight = self._weight_for(Term(expression, line, tilde or expression))
        return self._with_size(t.Binary(weight, "*", shown))

    def _measured(self, term: Term, *adding: t.Statement) -> t.Block:
        """By how far the statements move the target."""
        before, now = fresh("before"), b.call("target")
        excess = t.Binary(self._weight_for(term), "-", b.ONE)
        change = self._with_size(t.Binary(excess, "*", t.Binary(now, "-", t.Name(before))))
        return b.block(t.Declare(REAL.unsized, before, now), *adding, b.add_to_target(change))

    def _weight_for(self, term: Term) -> t.Expression:
        calls = [own for own in t.found_in(t.Call, term.expression) if _OF_A_VALUE.search(own.name)]
        fixed = [own.arguments[0] for own in calls if not self.may_vary(own.arguments[0])]
        varies = self.may_vary(term.expression)
        self.terms.append(term._replace(varies=varies, is_of_data=bool(t.names_in(*fixed))))
        return _weight(2 * len(self.terms) - 1)

    def _with_size(self, added: t.Expression) -> t.Expression:
        """The method returns what the latest term adds, with its weighted size if it is a prior."""
        term = self.terms[-1]
        parameters = t.found_in(t.Declare, *self.tree.block("parameters"))
        if term.variable not in {each.name for each in parameters}:
            return added
        size = self.size_of(term.densities[0].arguments[0])
        return t.Binary(added, "+", t.Binary(_weight(2 * len(self.terms)), "*", size))

    def _density(self, tilde: t.Tilde) -> t.Call:
        name, own = tilde.distribution, {function.name for function in self.tree.functions}
        counts = f"{name}_lpmf" in own or (is_discrete(name) and f"{name}_lpdf" not in own)
        return t.Call(name + DENSITIES[counts], tilde.arguments, line=tilde.line)


def _weight(index: int) -> t.Expression:
    return t.Indexed(t.Name(_WEIGHTS), (t.Literal(str(index)),))


def _for_summands(
    expression: t.Expression, change: Callable[[t.Expression], t.Expression]
) -> t.Expression:
    if isinstance(expression, t.Binary) and expression.operator in ("+", "-"):
        return t.with_children(expression, lambda own: _for_summands(own, change))
    return change(expression)


def _with_constants(node: t.Node) -> t.Node:
    if isinstance(node, t.Call | t.Name) and node.name.endswith(("_lupdf", "_lupmf")):
        return replace(node, name=normalised(node.name))
    return node


def _passing_weights(node: t.Node) -> t.Node:
    match node:
        case t.Function(_, name, parameters) if name.endswith("_lp"):
            weights = t.Declare(Kind("vector").unsized, _WEIGHTS)
            return replace(node, parameters=(*parameters, weights))
        case t.Call(name, arguments) if name.endswith("_lp"):
            return replace(node, arguments=(*arguments, t.Name(_WEIGHTS)))
    return node


def _running_sums(tree: t.Tree) -> set[str]:
    """Numbers that only collect terms for the target, as brms's `lprior` does."""
    assigns = list(t.found_in(t.Assign, tree))
    added = [own.value for own in assigns if t.variable_in(own.target) == "target"]
    plain: set[t.Node] = {
        each for own in added for each in b.summands(own) if isinstance(each, t.Name)
    }
    plain |= {own.target for own in assigns if own.operator in ("=", "+=", "-=")}
    otherwise = {own.name for own in t.found_in(t.Name, tree) if own not in plain}
    given: set[t.Node] = {each for own in tree.functions for each in own.parameters}
    given |= {own for title in t.TITLES[1:4] for own in t.walk(*tree.block(title))}
    declared = (own for own in t.found_in(t.Declare, tree) if own not in given)
    numbers = {own.name for own in declared if Kind.of(own.type) == REAL}
    return numbers & t.names_in(*added) - otherwise
