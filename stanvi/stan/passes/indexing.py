"""Indices, in the forms that the engine runs rightly and quickly."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, Kinds
from stanvi.stan.language.writing import written
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import dependence_in
from stanvi.stan.passes.functions import has_effects
from stanvi.stan.passes.naming import as_written, fresh

_INNER_MEASURES = {"vector": ["rows"], "row_vector": ["cols"], "matrix": ["rows", "cols"]}


def joined_indices(tree: t.Tree) -> t.Tree:
    """`a[k][i, j]` becomes `a[k, i, j]`, or the engine would copy `a[k]` at each use."""
    kinds = Kinds(tree)

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Indexed(t.Indexed(base, first), second) if all(map(kinds.is_single, first)):
                return t.Indexed(base, first + second)
        return node

    return t.rewritten(tree, rule)


def closed_ranges(tree: t.Tree) -> t.Tree:
    """An array's `a[k : ]` gets its end, or the engine would refuse to read it when it is empty."""
    kinds = Kinds(tree)

    def visit(node: t.Node) -> Any:
        match node:
            case t.Assign(t.Indexed() as target, _, value):
                return replace(node, target=t.with_children(target, visit), value=visit(value))
            case t.Indexed(base, (t.Range(first, None), *rest)) if first and t.variable_in(base):
                if kinds.of(base).array_rank:
                    node = t.Indexed(base, (t.Range(first, b.call("size", base)), *rest))
        return t.with_children(node, visit)

    return visit(tree)


def with_empty_indices_set(tree: t.Tree) -> t.Tree:
    """The function returns the tree with a value for each local array of integers that is empty.

    The engine knows of such an array only once something has been assigned to it.
    """
    bases = {indexed.base for indexed in t.found_in(t.Indexed, tree)}
    bases |= {assignment.target for assignment in t.found_in(t.Assign, tree)}
    read_whole = {name.name for name in t.found_in(t.Name, tree) if name not in bases}
    read_whole -= b.temporaries_in(tree)

    def with_values(block: t.Node) -> t.Node:
        if not isinstance(block, t.Block):
            return block
        statements = block.statements
        set_at_once = {
            t.variable_in(node.target)
            for node in statements
            if isinstance(node, t.Assign) and isinstance(node.target, t.Name)
        }

        def with_value(node: t.Node) -> t.Node | list[t.Node]:
            match node:
                case t.Declare(t.Type("int", dimensions=(_,)), name, None):
                    if name in read_whole - set_at_once:
                        is_empty = t.Binary(b.call("size", t.Name(name)), "==", b.ZERO)
                        nothing = b.assign(name, b.call("rep_array", b.ZERO, b.ZERO))
                        return [node, t.If(is_empty, b.block(nothing))]
            return node

        return t.with_children(block, with_value)

    return b.in_blocks(tree, b.INLINED_BLOCKS, lambda section: t.rewritten(section, with_values))


def without_aliases(tree: t.Tree) -> t.Tree:
    """In a branch that varies, the engine would overwrite `a` in `a[2 : 3] = a[1 : 2]` as it reads
    it. So the value is copied first."""
    kinds, uncertain = Kinds(tree), dependence_in(tree, counting_reals=True).under_conditions()
    temporaries = b.temporaries_in(tree)

    def visit(node: t.Node) -> Any:
        match node:
            case t.Assign(target, "=", value) if node in uncertain and not isinstance(
                value, t.Binary
            ):
                if t.variable_in(target) in t.names_in(value) and (kind := kinds.of(value)).rank:
                    # Stan's optimiser would undo the copy of a plain variable.
                    whole, copy = t.Indexed(value, (t.Range(),)), fresh("copy")
                    is_plain = isinstance(value, t.Name | t.Call | t.Conditional)
                    copied = b.temporary(kind, copy, whole if is_plain else value)
                    if isinstance(target, t.Name) and target.name not in temporaries:
                        copied[0] = _declared_like(target, kind, copy) or copied[0]
                    return b.block(*copied, replace(node, value=t.Name(copy)))
        return t.with_children(node, visit)

    return visit(tree)


def _declared_like(variable: t.Name, kind: Kind, name: str) -> t.Declare | None:
    """The function returns a declaration with this variable's sizes, unless its arrays are nested.

    The engine can't take a container's sizes from a call that isn't inlined.
    """
    if kind.is_nested:
        return None
    measures = _INNER_MEASURES.get(kind.name, ["size"])
    return t.Declare(kind.sized([b.call(measure, variable) for measure in measures]), name)


def integer_rows_by_loops(tree: t.Tree) -> t.Tree:
    """After `k[i] = row`, the engine may go on reading the integers that were there before."""
    kinds = Kinds(tree)

    def by_element(target: t.Indexed, value: t.Expression, kind: Kind) -> t.Statement:
        if not kind.rank:
            return t.Assign(target, "=", value)
        step, size = t.Name(fresh("step")), b.call("size", value)
        inner = t.Indexed(target.base, (*target.indices, step)), t.Indexed(value, (step,))
        loop = b.block(by_element(*inner, Kind("int", kind.rank - 1)))
        message = t.Literal(f'"{as_written(written(target))} and its new value must match in size"')
        check = b.reject_if(t.Binary(b.call("size", target), "!=", size), message)
        return b.block(check, t.For(step.name, t.Range(b.ONE, size), loop))

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Indexed(base, indices) as target, "=", value):
                whole = kinds.of(base)
                is_row = whole.name == "int" and whole.rank > len(indices)
                if is_row and all(map(kinds.is_single, indices)) and not has_effects(target):
                    kind, row = Kind("int", whole.rank - len(indices)), t.Name(fresh("row"))
                    held = b.temporary(kind, row.name, value)
                    return b.block(*held, by_element(target, row, kind))
        return node

    return t.rewritten(tree, rule)


def indices_by_loops(tree: t.Tree, everywhere: bool) -> t.Tree:
    """The engine has only some of the ways to take several elements of a nested array. In one of
    integers, it may read or leave in place those that were there while it loaded."""
    kinds, dependence = Kinds(tree), dependence_in(tree, counting_reals=True)
    helpers = list[t.Function]()

    def is_awkward(node: t.Indexed, is_read: bool) -> bool:
        kind = kinds.of(node.base)
        if not kind.is_nested or all(map(kinds.is_single, node.indices)):
            return False
        return everywhere or (
            kind.name == "int" and (not is_read or dependence.may_vary(node.base))
        )

    def visit(node: t.Node) -> Any:
        match node:
            case t.Assign(t.Indexed(t.Name(name)) as target, operator, value) if is_awkward(
                target, is_read=False
            ):
                value = value if operator == "=" else t.Binary(target, operator[:-1], value)
                helper, arguments = _helper(target, kinds, is_read=False)
                helpers.append(helper)
                changed = b.call(helper.name, *map(visit, (*arguments, value)))
                return replace(b.assign(name, changed), line=node.line)
            case t.Indexed() if is_awkward(node, is_read=True):
                helper, arguments = _helper(node, kinds, is_read=True)
                helpers.append(helper)
                return b.call(helper.name, *map(visit, arguments))
        return t.with_children(node, visit)

    return b.with_functions(visit(tree), helpers)


def _helper(node: t.Indexed, kinds: Kinds, is_read: bool) -> tuple[t.Function, list[t.Expression]]:
    """A function that reads these elements, or else returns the whole with new values in them."""
    whole, part = kinds.of(node.base), kinds.of(node)
    given: dict[str, t.Expression] = {f"{whole} x": node.base}
    opening, places, counts = _measuring(whole), list[str](), dict[str, str]()
    for k in range(whole.rank):
        index = node.indices[k] if k < len(node.indices) else t.Range()
        if isinstance(index, t.Range):
            given[f"int first{k}"] = index.first or b.ONE
            given |= {f"int last{k}": index.last} if index.last else {}
            span = f"{'last' if index.last else 'size'}{k} - first{k} + 1"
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
    declared = _sized(part, list(counts.values()))
    if is_read:
        text = f"""{part} {fresh("part")}({signature}) {{
            {opening} {declared} y; {loops} y{here} = x{there}; return y; }}"""
    else:
        text = f"""{whole} {fresh("with_part")}({signature}, {part} value) {{
            {opening} {_sized(whole, [f"size{k}" for k in range(whole.rank)])} changed = x;
            {declared} y = value; {loops} changed{there} = y{here}; return changed; }}"""
    return b.parsed(text)[0], list(given.values())


def _measuring(kind: Kind) -> str:
    """Statements that put the sizes of `x` in `size0` and so on. In an empty array they are 0."""
    text = "int size0 = size(x);"
    measures = ["size"] * (kind.array_rank - 1) + _INNER_MEASURES.get(kind.name, [])
    for k, measure in enumerate(measures, start=1):
        depth = min(k, kind.array_rank)
        text += f"int size{k} = size{depth - 1} > 0 ? {measure}(x[{', '.join('1' * depth)}]) : 0;"
    return text


def _sized(kind: Kind, sizes: Sequence[str]) -> str:
    outer, inner = ", ".join(sizes[: kind.array_rank]), ", ".join(sizes[kind.array_rank :])
    return f"array[{outer}] " * bool(outer) + kind.name + f"[{inner}]" * bool(inner)
