"""Recursive functions, which Stan's compiler doesn't inline."""

from dataclasses import replace
from itertools import pairwise

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.functions import (
    given_by_name,
    mentioned_in,
    only_reached,
    reached_from,
    recursive,
    renamed,
    run_by_solvers,
    unambiguous,
    unnormalised,
    with_calls,
    with_calls_in,
)
from stanvi.stan.passes.naming import fresh, with_fresh_names

ENDLESS = "stanvi_endless"


def recursion_by_arrays(tree: t.Tree) -> t.Tree:
    """A vector or matrix goes to a recursive function in an array of one. Stan's compiler would
    otherwise wrap it in a call of C++'s `eval`, which the engine lacks."""
    cyclic = recursive(tree)
    boxing = {
        name: (fresh(name), places)
        for name, own in unambiguous(tree).items()
        if (places := _matrix_places(own)) and name in cyclic
    }

    def box(call: t.Call) -> t.Call:
        name, places = boxing.get(normalised(call.name), (call.name, ()))
        boxed = (
            t.Container("{}", (a,)) if k in places else a for k, a in enumerate(call.arguments)
        )
        return renamed(replace(call, arguments=tuple(boxed)), name) if places else call

    if not boxing:
        return tree
    tree, functions = with_calls(tree, box), []
    for own in tree.functions:
        if own.name in boxing:
            functions.append(_taking_arrays(own, *boxing[own.name]))
            entry = box(b.call(unnormalised(own.name), *(t.Name(p.name) for p in own.parameters)))
            own = b.with_body(own, t.Jump("return", entry))  # for a solver that is given its name
        functions.append(own)
    return tree.with_blocks({"functions": tuple(functions)})


def _taking_arrays(own: t.Function, name: str, places: list[int]) -> t.Function:
    assert own.body
    parameters, body = list(own.parameters), own.body
    for k in places:
        plain, box = parameters[k], fresh(parameters[k].name)
        parameters[k] = t.Declare(replace(plain.type, dimensions=(None,)), box)
        content = t.Indexed(t.Name(box), (b.ONE,))
        if plain.type.is_data:  # which a local variable can't be
            body = b.substituted(body, plain.name, content)
        else:
            body = b.block(*b.temporary(Kind.of(plain.type), plain.name, content), *body.statements)
    return with_fresh_names(t.Function(own.result, name, tuple(parameters), body))


def _matrix_places(own: t.Function) -> list[int]:
    kinds = [Kind.of(each.type) for each in own.parameters]
    return [k for k, kind in enumerate(kinds) if kind.rank and not kind.array_rank]


def unrolled(tree: t.Tree, depth: int) -> t.Tree:
    """The density calls a copy of each recursive function for each level, and those are inlined.

    Below the last is one that the engine can't load, so it loads only if that is never reached.
    """
    cyclic = recursive(tree) - {normalised(own.name) for own in given_by_name(tree)}
    own = [function for function in tree.functions if cyclic & reached_from(tree, function)]
    solved = run_by_solvers(tree)
    own = [function for function in own if function.name not in solved]
    names = [{function.name: fresh(function.name) for function in own} for _ in range(depth + 1)]

    def calling(node: t.AnyNode, new: dict[str, str]) -> t.AnyNode:
        def change(call: t.Call) -> t.Call:
            return renamed(call, new[name]) if (name := normalised(call.name)) in new else call

        return with_calls_in(node, tree, change)

    copies = b.parsed(f"real {ENDLESS}(real x) {{ return {ENDLESS}(x); }}")
    stop = b.reject_if(t.Binary(b.call(ENDLESS, t.Literal("0.0")), ">", b.ZERO))
    for function in own:
        for new, lower in pairwise(names):
            copy = calling(function, lower if function.name in cyclic else new)
            copies.append(replace(copy, name=new[function.name]))
        kind, result = Kind.of(function.result), fresh("result")
        unset = [*b.temporary(kind, result), t.Jump("return", t.Name(result))]
        body = [stop, *unset * (kind.name != "void")]
        copies.append(b.with_body(replace(function, name=names[-1][function.name]), *body))
    titles = "transformed parameters", "model"
    top = b.in_blocks(tree, titles, lambda section: calling(section, names[0]))
    return only_reached(b.with_functions(top, copies))


def branching(tree: t.Tree) -> int:
    """The most calls of recursive functions that one of them makes, of those in the density."""
    density = (*tree.block("transformed parameters"), *tree.block("model"))
    cyclic = recursive(tree) & reached_from(tree, *density)
    functions = (own for own in tree.functions if own.name in cyclic)
    return max((sum(name in cyclic for name in mentioned_in(own)) for own in functions), default=0)
