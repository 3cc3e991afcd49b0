"""A limit on the steps of a program's ODE solvers, for probing far from the posterior."""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.passes import building as b

# Between two output times. Stan's own limit is a million or more, which absurd values can reach.
_MOST_STEPS = t.Literal("10000")
# Stan's default for both tolerances.
_TOLERANCES = {"rk45": "1e-6", "ckrk": "1e-6", "adams": "1e-10", "bdf": "1e-10"}
_BEFORE_TOLERANCES = {"ode": 4, "integrate_ode": 7}  # arguments


def with_few_steps(tree: t.Tree) -> t.Tree | None:
    """None if it solves no ODE. Wherever the solvers finish, the density is the same."""
    limited = []

    def rule(node: t.Node) -> t.Node:
        if not isinstance(node, t.Call):
            return node
        family, _, method = node.name.removesuffix("_tol").rpartition("_")
        if family not in _BEFORE_TOLERANCES or method not in _TOLERANCES:
            return node
        place, is_old = _BEFORE_TOLERANCES[family], family != "ode"
        first, rest = node.arguments[:place], node.arguments[place:]
        limited.append(node)
        if node.name.endswith("_tol") or (is_old and rest):
            steps = b.call("fmin" if is_old else "min", rest[2], _MOST_STEPS)
            return replace(node, arguments=(*first, *rest[:2], steps, *rest[3:]))
        tolerance, name = t.Literal(_TOLERANCES[method]), node.name + ("" if is_old else "_tol")
        return replace(
            node, name=name, arguments=(*first, tolerance, tolerance, _MOST_STEPS, *rest)
        )

    changed = t.rewritten(tree, rule)
    return changed if limited else None
