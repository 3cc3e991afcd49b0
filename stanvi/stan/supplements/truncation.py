"""Truncated `~` statements, written out as Stan's compiler means them.

Left to itself, the engine loses the normalising term of a container, and doesn't see which
distribution functions a truncation calls. The terms are those of the Stan Reference Manual,
"Truncated distributions".
"""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.calls.constants import is_discrete
from stanvi.stan.passes.naming import fresh


def without_truncations(tree: t.Tree) -> t.Tree:
    """The function returns the tree with each truncation as statements after a plain `~`.

    No two of the tree's variables may share a name.
    """
    if not any(tilde.truncation for tilde in t.found_in(t.Tilde, tree)):
        return tree
    kinds = Kinds(tree)

    def rule(node: t.Node) -> t.Node | list[t.Statement]:
        if not (isinstance(node, t.Tilde) and node.truncation):
            return node
        plain, lower, upper = replace(node, truncation=None), *_bounds(node)
        if not (lower or upper):
            return plain
        return [plain, _within_bounds(node, _normalising(node, tree, kinds), kinds)]

    return t.rewritten(tree, rule)


def _bounds(tilde: t.Tilde) -> tuple[t.Expression | None, t.Expression | None]:
    assert tilde.truncation
    return tilde.truncation.first, tilde.truncation.last


def _within_bounds(tilde: t.Tilde, statement: t.Statement, kinds: Kinds) -> t.Statement:
    """The function returns a branch that runs `statement` unless a value is beyond the bounds."""
    variate, (lower, upper) = tilde.arguments[0], _bounds(tilde)
    impossible = b.block(b.add_to_target(b.call("negative_infinity")))
    for bound, extreme, beyond in ((upper, "max", ">"), (lower, "min", "<")):
        if bound:
            value = b.call(extreme, variate) if kinds.of(variate).rank else variate
            is_beyond = t.Binary(value, beyond, bound)
            statement = t.If(is_beyond, impossible, b.block(statement), line=tilde.line)
    return statement


def _normalising(tilde: t.Tilde, tree: t.Tree, kinds: Kinds) -> t.Statement:
    """The function returns what takes the log of the probability within the bounds off the target.

    That is once for each element of the arguments, or else for each of the variate.
    """
    variate, *given = tilde.arguments
    if not any(kinds.of(argument).rank for argument in given):
        term = _log_probability(tilde, given, tree)
        if kinds.of(variate).rank:
            term = t.Binary(term, "*", b.call("size", variate))
        return b.add_to_target(t.Unary("-", term))
    if not all(_bounds(tilde)):  # one tail's logarithm is already a sum over the elements
        return b.add_to_target(t.Unary("-", _log_probability(tilde, given, tree)))
    before, elements, sizes = list[t.Statement](), list[t.Expression](), list[t.Call]()
    step = t.Name(fresh("step"))
    for argument in given:
        kind = kinds.of(argument)
        if not isinstance(argument, t.Name | t.Literal):
            before += b.temporary(kind, name := fresh("argument"), argument)
            argument = t.Name(name)
        elements.append(t.Indexed(argument, (step,)) if kind.rank else argument)
        sizes += [b.call("size", argument)] if kind.rank else []
    each = b.add_to_target(t.Unary("-", _log_probability(tilde, elements, tree)))
    return b.block(*before, t.For(step.name, t.Range(b.ONE, sizes[0]), b.block(each)))


def _log_probability(tilde: t.Tilde, given: list[t.Expression], tree: t.Tree) -> t.Expression:
    """The function returns the log of the probability between the bounds, which include both."""
    lower, upper = _bounds(tilde)
    name = tilde.distribution + ("_lcdf" if upper else "_lccdf")
    defined = [function for function in tree.functions if function.name == name]
    counts = defined[0].parameters[0].type.name == "int" if defined else is_discrete(name)
    if lower and counts:
        lower = t.Binary(lower, "-", b.ONE)
    tails = [t.Call(name, (end, *given), line=tilde.line) for end in (upper, lower) if end]
    return b.call("log_diff_exp", *tails) if lower and upper else tails[0]
