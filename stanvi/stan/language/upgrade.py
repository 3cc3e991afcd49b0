"""What Stan's compiler would refuse in programs that are still shipped, in a form that it takes."""

from dataclasses import replace
from itertools import count

from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import read_declarations
from stanvi.stan.language.kinds import Kind

_RENAMED = {
    "fabs": "abs",
    "multiply_log": "lmultiply",
    "binomial_coefficient_log": "lchoose",
    "cov_exp_quad": "gp_exp_quad_cov",
    "get_lp": "target",
}
_RESERVED = "lower", "upper", "offset", "multiplier"  # which were once names like any other


def in_present_syntax(tree: t.Tree) -> tuple[t.Tree, list[str]]:
    """The function returns the tree in today's Stan, and examples of what was outdated in it.

    Writing the tree out mends its arrays.
    """
    defined, found = {function.name for function in tree.functions}, dict[str, None]()
    misnamed, unreserved = _only_named_for_jacobians(tree), _for_reserved_names(tree)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Type(is_outdated=True):
                found["`real y[N]` for `array[N] real y`"] = None
                return replace(node, is_outdated=False)
            case t.Call(name) if name in _RENAMED and name not in defined:
                found[f"`{name}` for `{_RENAMED[name]}`"] = None
                return replace(node, name=_RENAMED[name])
            case t.Call("if_else", (condition, then, otherwise)) if "if_else" not in defined:
                found["`if_else` for `? :`"] = None
                return t.Conditional(condition, then, otherwise)
            case t.Call(name) | t.Function(name=name) if name in misnamed:
                found["`_jacobian` at the end of an ordinary function, removed later"] = None
                return replace(node, name=f"{name}_function")
            case t.Name(name) | t.Declare(_, name) | t.For(name) if name in unreserved:
                found[f"`{name}` as a variable's name"] = None
                return replace(node, name=unreserved[name])
        return node

    return t.rewritten(tree, rule), list(found)


def _for_reserved_names(tree: t.Tree) -> dict[str, str]:
    """The function returns a new name for each variable that has one of Stan's own words.

    The data and the outputs are known by their names, so theirs are left for Stan to refuse.
    """
    declared = {node.name for node in t.walk(tree) if isinstance(node, t.Declare | t.For)}
    taken = declared | {function.name for function in tree.functions}
    renamed = {}
    for word in declared.intersection(_RESERVED).difference(read_declarations(tree)):
        renamed[word] = next(name for k in count(1) if (name := f"{word}_{k}") not in taken)
    return renamed


def _only_named_for_jacobians(tree: t.Tree) -> set[str]:
    """The function returns the program's `_jacobian` functions, if it is older than that suffix.

    Such a program never has `jacobian +=`, and calls one of them where Stan now forbids it.
    """
    names = {function.name for function in tree.functions if function.name.endswith("_jacobian")}
    if not names or "jacobian" in t.assigned_in(tree):
        return set()
    if {call.name for call in t.found_in(t.Call, tree) if call.name.endswith("_jacobian")} - names:
        return set()
    ordinary = [function for function in tree.functions if function.name not in names]
    calls = t.found_in(t.Call, *ordinary, *tree.block("transformed data"), *tree.block("model"))
    return names if any(call.name in names for call in calls) else set()


def with_external_functions(tree: t.Tree) -> t.Tree:
    """A function that is left for C++ to define stops the program, if it is ever reached."""
    defined = {_signature(own) for own in tree.functions if own.body}

    def rule(node: t.Node) -> t.Node:
        if not isinstance(node, t.Function) or _signature(node) in defined:
            return node
        message = f'"{node.name} is declared but not defined, and stanvi cannot call C++"'
        return replace(
            node, body=t.Block((t.Evaluate(t.Call("fatal_error", (t.Literal(message),))),))
        )

    return tree if all(own.body for own in tree.functions) else t.rewritten(tree, rule)


def _signature(function: t.Function) -> tuple[object, ...]:
    return function.name, *(Kind.of(own.type) for own in function.parameters)
