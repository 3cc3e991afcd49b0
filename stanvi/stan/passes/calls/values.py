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
from stanvi.stan.passes.indexing import is_selection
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
        match node:
            case t.Declare(declared, _, t.Call(name, (measured,)) as call) if (
                name in set(MEASURES) - own
                and declared not in outer_types
                and is_misread(call)
                and not kinds.of(measured).array_rank
            ):
                # In the outputs, the engine would not know what a function returns as it loads.
                copy = b.temporary(kinds.of(measured), held := fresh("measured"), visit(measured))
                return [*copy, replace(node, value=b.call(name, t.Name(held)))]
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
    engine can't hold a nested array there if it is empty, so those may be spared. So is a
    part of an array of integers, for the reason that `without_integer_copies` gives."""
    own, cyclic, wrappers = unambiguous(tree), recursive(tree), list[t.Function]()
    own = {name: own[name] for name in own.keys() - run_by_solvers(tree)}

    def wrap(call: t.Call) -> t.Call:
        if not (callee := own.get(normalised(call.name))):
            return call
        passed, body = [each.name for each in callee.parameters], list[t.Statement]()
        for k, (given, argument) in enumerate(zip(callee.parameters, call.arguments, strict=False)):
            kind = Kind.of(given.type)
            is_dear = kind.rank and not isinstance(argument, t.Name) and callee.name not in cyclic
            is_dear = is_dear and not (spares_nested and kind.is_nested)
            is_dear = is_dear and not (kind.name == "int" and is_selection(argument))
            if not given.type.is_data and (is_dear or has_effects(argument)):
                passed[k] = fresh(given.name)
                body += b.temporary(kind, passed[k], t.Name(given.name))
                body += [b.pretend_use(t.Name(passed[k]))] * has_effects(argument)
        if not body:
            return call
        body.append(t.Jump("return", b.call(unnormalised(callee.name), *map(t.Name, passed))))
        wrappers.append(b.with_body(replace(callee, name=fresh(callee.name)), *body))
        return renamed(call, wrappers[-1].name)

    return b.with_functions(with_calls(tree, wrap), wrappers)
