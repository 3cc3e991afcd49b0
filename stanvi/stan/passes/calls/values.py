"""Each call is made, and each of its arguments is evaluated once."""

from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS, Kind, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES
from stanvi.stan.passes.functions import (
    has_effects,
    recursive,
    renamed,
    run_by_solvers,
    unambiguous,
    unnormalised,
    with_calls,
)
from stanvi.stan.passes.naming import fresh


def without_voids(tree: t.Tree) -> t.Tree:
    """The engine runs a void function only if it has been inlined, so each now returns 0."""
    voids = {own.name for own in tree.functions if own.result.name == "void"}

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Function(t.Type("void"), body=t.Block(statements)):
                kept = [own for own in statements if not isinstance(own, t.Jump)]
                return b.with_body(
                    replace(node, result=t.Type("real")), *kept, t.Jump("return", b.ZERO)
                )
            case t.Evaluate(call) if call.name in voids and call.name.endswith(EFFECTS):
                return b.block(t.Declare(t.Type("real"), fresh("unused"), call, line=node.line))
            case t.Evaluate(call) if call.name in voids:
                # It may reject, so it mustn't be dropped as a call whose result isn't needed.
                return replace(b.reject_if(t.Binary(call, "!=", b.ZERO)), line=node.line)
        return node

    return t.rewritten(tree, rule) if voids else tree


def builtins_by_value(tree: t.Tree, everywhere: bool) -> t.Tree:
    """Puts some calls in a function, which `by_value` then gives its arguments' values.

    In a condition the engine guesses an expression's sizes, and takes those of `X * b` for those
    of `b`. It may evaluate a random function's arguments twice, which shifts later draws. And to
    inline a call in `c ? a : b` or `c && a`, Stan's compiler evaluates `c` twice.
    """
    kinds, helpers = Kinds(tree), list[t.Function]()
    own = {function.name for function in tree.functions}
    outermost = (each for title in t.TITLES for each in tree.block(title))
    outer_types = {each.type for each in outermost if isinstance(each, t.Declare)}

    def may_be_inlined(call: t.Call) -> bool:
        return normalised(call.name) in own or call.name in MEASURES or call.name.endswith("_rng")

    deciding = set[t.Call]()
    for node in t.walk(tree):
        match node:
            case t.Conditional(first) | t.Binary(first, "&&" | "||"):
                if any(map(may_be_inlined, t.found_in(t.Call, *t.children(node)[1:]))):
                    deciding.update(t.found_in(t.Call, first))

    def is_misread(call: t.Call) -> bool:
        if call.name in MEASURES:
            measured = call.arguments[0]
            return not (kinds.is_element(measured) if everywhere else t.variable_in(measured))
        return call.name.endswith("_rng") and (
            call in deciding or any(map(has_effects, call.arguments))
        )

    def visit(node: t.Node) -> Any:
        changed: Any = node if node in outer_types else t.with_children(node, visit)
        if not (isinstance(node, t.Call) and node.name not in own and is_misread(node)):
            return changed
        given = {f"x{k}": kinds.of(argument) for k, argument in enumerate(node.arguments)}
        name, listed = fresh(node.name), ", ".join(f"{kind} {x}" for x, kind in given.items())
        body = f"return {node.name}({', '.join(given)});"
        helpers.extend(b.parsed(f"{kinds.of(node)} {name}({listed}) {{ {body} }}"))
        return replace(changed, name=name)

    return b.with_functions(visit(tree), helpers)


def by_value(tree: t.Tree, spares_nested: bool) -> t.Tree:
    """Inlining puts an argument's expression at each of its uses, and so may draw a random number
    twice or multiply by a matrix in every step of a loop. A wrapper evaluates it once. The
    engine can't hold a nested array there if it is empty, so those may be spared.

    In the outputs it doesn't know a copy's integers as it loads, and if it needs them it runs 50
    times slower. So the part of an array that belongs to one step of a loop isn't copied. A longer
    one must be, or loading would take the square of its length.
    """
    own, cyclic, wrappers = unambiguous(tree), recursive(tree), list[t.Function]()
    own = {name: own[name] for name in own.keys() - run_by_solvers(tree)}
    inlined = (section for section in tree.sections if section.title in b.INLINED_BLOCKS)
    loops = list(t.found_in(t.For, *inlined))
    counters = {loop.name for loop in loops} | t.assigned_in(*loops)

    def is_of_one_step(argument: t.Expression) -> bool:
        in_indices = t.names_in(argument) - {t.variable_in(argument)}
        return _is_part(argument) and not counters.isdisjoint(in_indices)

    def wrap(call: t.Call) -> t.Call:
        if not (callee := own.get(normalised(call.name))):
            return call
        passed, body = [each.name for each in callee.parameters], list[t.Statement]()
        for k, (given, argument) in enumerate(zip(callee.parameters, call.arguments, strict=False)):
            kind = Kind.of(given.type)
            is_dear = kind.rank and not isinstance(argument, t.Name) and callee.name not in cyclic
            is_dear = is_dear and not (spares_nested and kind.is_nested)
            is_dear = is_dear and not (kind.name == "int" and is_of_one_step(argument))
            if not given.type.is_data and (is_dear or has_effects(argument)):
                passed[k] = fresh(given.name)
                body += _copy(kind, passed[k], t.Name(given.name), argument)
                body += [b.pretend_use(t.Name(passed[k]))] * has_effects(argument)
        if not body:
            return call
        body.append(t.Jump("return", b.call(unnormalised(callee.name), *map(t.Name, passed))))
        wrappers.append(b.with_body(replace(callee, name=fresh(callee.name)), *body))
        return renamed(call, wrappers[-1].name)

    return b.with_functions(with_calls(tree, wrap), wrappers)


def _is_part(value: t.Expression) -> bool:
    """The function returns whether it is a part of a variable, with no call in its indices."""
    return t.variable_in(value) is not None and not any(t.found_in(t.Call, value))


def _copy(kind: Kind, name: str, given: t.Name, argument: t.Expression) -> list[t.Statement]:
    """The function returns the statements that copy an argument to a new variable.

    An array of integers gets its size where that is cheap, since the outputs need it as they load.
    """
    if kind == Kind("int", 1) and _is_part(argument):
        return [t.Declare(kind.sized([b.call("size", given)]), name, given)]
    return b.temporary(kind, name, given)
