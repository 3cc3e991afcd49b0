"""Writes indices in the forms that the engine runs rightly and quickly."""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import INT, Kind, Kinds, normalised
from stanvi.stan.language.writing import CONDITIONED
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import Dependence
from stanvi.stan.passes.functions import has_effects
from stanvi.stan.passes.naming import fresh


def plain_indices(tree: t.Tree) -> t.Tree:
    kinds = Kinds(tree)

    def joined(node: t.Node) -> t.Node:
        """`a[k][i, j]` becomes `a[k, i, j]`, or the engine would copy `a[k]` at each use."""
        match node:
            case t.Indexed(t.Indexed(base, first), second) if all(map(kinds.is_single, first)):
                return t.Indexed(base, first + second)
        return node

    def closed(node: t.Node) -> t.Node:
        """An array's `a[k : ]` gets its end, or the engine would refuse to read it where it is empty."""
        match node:
            case t.Assign(t.Indexed() as target, _, value):
                return replace(node, target=t.with_children(target, closed), value=closed(value))
            case t.Indexed(base, (t.Range(first, None), *rest)) if first:
                if kinds.of(base).array_rank:
                    node = t.Indexed(base, (t.Range(first, b.call("size", base)), *rest))
        return t.with_children(node, closed)

    return closed(t.rewritten(tree, joined))


def plain_integers(tree: t.Tree) -> t.Tree:
    """Where it needs an integer as it loads, the engine lacks three indices at once, and it lacks
    `%` and `!` of a parameter's size."""
    kinds = Kinds(tree)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Indexed(t.Indexed(base, first), second)):  # which was split just now
                return replace(node, target=t.Indexed(base, first + second))
            case t.Indexed(base, indices) if len(indices) > 2 and kinds.of(node) == INT:
                return t.Indexed(t.Indexed(base, indices[:-1]), indices[-1:])
            case t.Unary("!", operand):
                return t.Binary(operand, "==", b.ZERO)
            case t.Binary(left, "%", right) if not has_effects(node):
                return t.Binary(left, "-", t.Binary(t.Binary(left, "%/%", right), "*", right))
        return node

    return t.rewritten(tree, rule)


def guarded_outcomes(tree: t.Tree) -> t.Tree:
    """The engine takes an empty array of integers for one of reals, and refuses it as an outcome."""
    kinds, own = Kinds(tree), {function.name for function in tree.functions}

    def has_outcomes(name: str, arguments: tuple[t.Expression, ...]) -> t.Expression | None:
        if (
            normalised(name) in own
            or has_effects(arguments[0])
            or kinds.of(arguments[0]) != Kind("int", 1)
        ):
            return None
        return t.Binary(b.call("size", arguments[0]), ">", b.ZERO)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Tilde(name, arguments) if f"{name}_lpdf" not in own:
                if condition := has_outcomes(f"{name}_lpmf", arguments):
                    return t.If(condition, b.block(node), line=node.line)
            case t.Call(name, arguments) if name.endswith(CONDITIONED):
                if condition := has_outcomes(name, arguments):
                    return t.Conditional(
                        condition, node, t.Literal("1.0" if name.endswith("_cdf") else "0.0")
                    )
        return node

    return t.rewritten(tree, rule)


def plain_assignments(tree: t.Tree) -> t.Tree:
    """The engine refuses some that set a matrix's row by one index, or an array with no elements."""
    kinds = Kinds(tree)
    temporaries = {own.name for own in t.found_in(t.Declare, tree) if b.is_temporary(own)}

    def rule(node: t.Node) -> t.Node | list[t.Node]:
        match node:
            case t.Assign(t.Indexed(base, indices)) if kinds.of(base).name == "matrix":
                if len(indices) == kinds.of(base).rank - 1:
                    return replace(node, target=t.Indexed(base, (*indices, t.Range())))
            case t.Assign(t.Name(name) as whole, "=", value) if kinds.is_variable(whole):
                if kinds.of(whole).array_rank and name not in temporaries:
                    return _unless_empty(whole, value)
            case t.Declare(declared, name, value) if value and declared.dimensions:
                return [replace(node, value=None), _unless_empty(t.Name(name), value)]
        return node

    return t.rewritten(tree, rule)


def _unless_empty(variable: t.Name, value: t.Expression) -> t.If:
    def has_elements(own: t.Expression) -> t.Expression:
        return t.Binary(b.call("num_elements", own), ">", b.ZERO)

    message = t.Literal(
        f'"{variable.name} is empty, and what is assigned to it must match in size"'
    )
    checked = b.block(b.reject_if(has_elements(value), message))
    return t.If(has_elements(variable), b.block(b.assign(variable.name, value)), checked)


def indices_by_loops(tree: t.Tree, everywhere: bool) -> t.Tree:
    """The engine has only some of the ways to take several elements of a nested array. From one of
    integers that vary, it takes those that it saw while loading."""
    kinds, dependence, helpers = (
        Kinds(tree),
        Dependence(tree, counting_reals=True),
        list[t.Function](),
    )

    def is_awkward(node: t.Indexed) -> bool:
        kind = kinds.of(node.base)
        if not (kind.array_rank and kind.rank > 1) or all(map(kinds.is_single, node.indices)):
            return False
        return everywhere or (kind.name == "int" and dependence.may_vary(node.base))

    def visit(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Indexed(t.Name(name)) as target, operator, value) if is_awkward(target):
                value = value if operator == "=" else t.Binary(target, operator[:-1], value)
                helper, arguments = _helper(target, kinds, is_read=False)
                helpers.append(helper)
                changed = b.call(helper.name, *map(visit, (*arguments, value)))
                return replace(b.assign(name, changed), line=node.line)
            case t.Indexed() if is_awkward(node):
                helper, arguments = _helper(node, kinds, is_read=True)
                helpers.append(helper)
                return b.call(helper.name, *map(visit, arguments))
        return t.with_children(node, visit)

    return b.with_functions(visit(tree), helpers)


def _helper(node: t.Indexed, kinds: Kinds, is_read: bool) -> tuple[t.Function, list[t.Expression]]:
    """A function that reads these elements, or else returns the whole with new values in them."""
    whole, part = kinds.of(node.base), kinds.of(node)
    given: dict[str, t.Expression] = {f"{whole} x": node.base}
    opening, sizes = b.measuring(whole, "x")
    places, counts = list[str](), dict[str, str]()
    for k, size in enumerate(sizes):
        index = node.indices[k] if k < len(node.indices) else t.Range()
        if isinstance(index, t.Range):
            given[f"int first{k}"] = index.first or b.ONE
            given |= {f"int last{k}": index.last} if index.last else {}
            span = f"{f'last{k}' if index.last else size} - first{k} + 1"
            opening += f"int count{k} = {span} > 0 ? {span} : 0;"
            counts[f"n{k}"] = f"count{k}"
            places.append(f"first{k} + n{k} - 1")
        elif kinds.is_single(index):
            given[f"int at{k}"] = index
            places.append(f"at{k}")
        else:
            given[f"array[] int at{k}"] = index
            opening += f"int count{k} = size(at{k});"
            counts[f"n{k}"] = f"count{k}"
            places.append(f"at{k}[n{k}]")
    loops = " ".join(f"for ({counter} in 1 : {count})" for counter, count in counts.items())
    there, here, signature = f"[{', '.join(places)}]", f"[{', '.join(counts)}]", ", ".join(given)
    declared = b.sized_text(part, list(counts.values()))
    if is_read:
        text = f"""{part} {fresh("part")}({signature}) {{
            {opening} {declared} y; {loops} y{here} = x{there}; return y; }}"""
    else:
        text = f"""{whole} {fresh("with_part")}({signature}, {part} value) {{
            {opening} {b.sized_text(whole, sizes)} changed = x; {declared} y = value;
            {loops} changed{there} = y{here}; return changed; }}"""
    return b.parsed(text)[0], list(given.values())
