"""What Stan's compiler would refuse in programs that are still shipped, in a form that it takes."""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind

_RENAMED = {
    "fabs": "abs",
    "multiply_log": "lmultiply",
    "binomial_coefficient_log": "lchoose",
    "cov_exp_quad": "gp_exp_quad_cov",
    "get_lp": "target",
}


def in_present_syntax(tree: t.Tree) -> tuple[t.Tree, list[str]]:
    """With examples of what Stan 2.33 removed. Writing the tree out mends its arrays."""
    own, found = {function.name for function in tree.functions}, dict[str, None]()

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Type(is_outdated=True):
                found["`real y[N]` for `array[N] real y`"] = None
                return replace(node, is_outdated=False)
            case t.Call(name) if name in _RENAMED and name not in own:
                found[f"`{name}` for `{_RENAMED[name]}`"] = None
                return replace(node, name=_RENAMED[name])
            case t.Call("if_else", (condition, then, otherwise)) if "if_else" not in own:
                found["`if_else` for `? :`"] = None
                return t.Conditional(condition, then, otherwise)
        return node

    return t.rewritten(tree, rule), list(found)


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
