"""Stochastic matrices other than parameters, which the embedded engine can't check."""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.passes import building as b
from stanvi.stan.passes.naming import fresh

# For each type, the sums that must be 1.
_SUMS = {
    "row_stochastic_matrix": "x * rep_vector(1, cols(x))",
    "column_stochastic_matrix": "rep_row_vector(1, rows(x)) * x",
}
_TOLERANCE = "1e-8"  # of a sum, as Stan has it
# For each block, the one at whose start (for the data) or end its variables are checked.
_CHECKED_IN = {
    "data": "transformed data",
    "transformed data": "transformed data",
    "transformed parameters": "transformed parameters",
    "generated quantities": "generated quantities",
}


def without_stochastic_types(tree: t.Tree) -> t.Tree:
    """The function returns the tree with each as a plain matrix, and statements that check it."""
    for title, place in _CHECKED_IN.items():
        found = [
            node
            for node in tree.block(title)
            if isinstance(node, t.Declare) and node.type.name in _SUMS
        ]
        if not found:
            continue
        plain: dict[t.Statement, t.Statement] = {
            node: replace(node, type=replace(node.type, name="matrix")) for node in found
        }
        tree = tree.with_blocks({title: tuple(plain.get(each, each) for each in tree.block(title))})
        checkers = list(map(_checker, found))
        checks = tuple(map(_check, found, checkers))
        statements = checks + tree.block(place) if title == "data" else tree.block(place) + checks
        tree = b.with_functions(tree.with_blocks({place: statements}), checkers)
    return tree


def _checker(variable: t.Declare) -> t.Function:
    """The function returns one that rejects a matrix which is not of this variable's type."""
    kind = variable.type.name
    (function,) = b.parsed(f"""void {fresh("check")}(matrix x) {{
        if (size(x) == 0) {{
          reject("{variable.name} is an empty {kind}");
        }} else if (is_nan(sum(x)) || min(x) < 0 || max(abs({_SUMS[kind]} - 1)) > {_TOLERANCE}) {{
          reject("{variable.name} is not a valid {kind}");
        }} }}""")
    return function


def _check(variable: t.Declare, checker: t.Function) -> t.Statement:
    """The function returns a statement that checks each matrix of the variable."""
    steps = [t.Name(fresh("step")) for _ in variable.type.dimensions]
    whole = t.Name(variable.name)
    element = t.Indexed(whole, tuple(steps)) if steps else whole
    statement: t.Statement = t.Evaluate(b.call(checker.name, element))
    for depth in reversed(range(len(steps))):
        array = t.Indexed(whole, tuple(steps[:depth])) if depth else whole
        over = t.Range(b.ONE, b.call("size", array))
        statement = t.For(steps[depth].name, over, b.block(statement))
    return statement
