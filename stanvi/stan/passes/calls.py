"""Makes calls of the program's own functions mean what they do in compiled Stan."""

from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS, Kind, Kinds, normalised
from stanvi.stan.passes import building as b
from stanvi.stan.passes.dependence import MEASURES, Dependence
from stanvi.stan.passes.functions import (
    drops_constants,
    given_by_name,
    has_effects,
    recursive,
    renamed,
    run_by_solvers,
    run_within,
    unnormalised,
    with_calls,
)
from stanvi.stan.passes.naming import fresh, with_fresh_names

_DATA_BLOCKS = "data", "transformed data", "generated quantities"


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


def builtins_by_value(tree: t.Tree) -> t.Tree:
    """Puts two kinds of call in a function, which `by_value` then gives its arguments' values.

    In a condition the engine guesses an expression's sizes, and takes those of `X * b` for those
    of `b`. And it may evaluate a random function's arguments twice, which shifts later draws.
    """
    kinds, helpers = Kinds(tree), list[t.Function]()
    own = {function.name for function in tree.functions}
    outermost = (each for title in t.TITLES for each in tree.block(title))
    outer_types = {each.type for each in outermost if isinstance(each, t.Declare)}

    def is_misread(call: t.Call) -> bool:
        if call.name in MEASURES:
            return not t.variable_in(call.arguments[0])
        return call.name.endswith("_rng") and any(map(has_effects, call.arguments))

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


def with_data_arguments(tree: t.Tree) -> t.Tree:
    """What `~` drops depends on which of its arguments are data, and under a condition that varies
    it is no constant. There, each call gets a copy of the function that declares which are."""
    if not (sensitive := _dropping_in_branches(tree)):
        return tree
    while (copied := _with_a_copy_for_each_call(tree, sensitive - recursive(tree))) is not tree:
        tree, sensitive = copied, _dropping_in_branches(copied)
    data = _data_typed(tree, sensitive)

    def marked(own: t.Declare) -> t.Declare:
        is_data = own.type.name != "int" and own.name in data
        return replace(own, type=replace(own.type, is_data=True)) if is_data else own

    functions = (
        replace(own, parameters=tuple(map(marked, own.parameters)))
        if own.name in sensitive
        else own
        for own in tree.functions
    )
    return tree.with_blocks({"functions": tuple(functions)})


def _data_typed(tree: t.Tree, functions: set[str]) -> set[str]:
    """The variables that Stan takes for data, with those of these functions' that could be."""
    kinds, own = Kinds(tree), _unambiguous(tree)
    functions = functions - {normalised(each.name) for each in given_by_name(tree)}
    given = list[tuple[str, t.Expression]]()

    def note(call: t.Call) -> t.Call:
        if (name := normalised(call.name)) in functions & own.keys():
            names = (each.name for each in own[name].parameters)
            given.extend(zip(names, call.arguments, strict=False))
        return call

    def is_data(value: t.Expression) -> bool:
        others = map(t.Name, t.names_in(value) - data)
        are_integers = (kinds.is_variable(each) and kinds.of(each).name == "int" for each in others)
        return all(are_integers) and not has_effects(value)

    with_calls(tree, note)
    plain = (each for title in _DATA_BLOCKS for each in tree.block(title))
    data = {each.name for each in t.found_in(t.Declare, *plain)} | {name for name, _ in given}
    data |= {each.name for each in t.found_in(t.Declare, tree) if each.type.is_data}
    while varying := {name for name, value in given if name in data and not is_data(value)}:
        data -= varying
    return data


def _dropping_in_branches(tree: t.Tree) -> set[str]:
    if not any(map(drops_constants, t.walk(*tree.functions))):
        return set()
    varying = Dependence(tree, counting_reals=True).under_conditions(in_whole_loops=False)
    branched = set(filter(drops_constants, varying))
    return {own.name for own in tree.functions if not branched.isdisjoint(run_within(tree, own))}


def _with_a_copy_for_each_call(tree: t.Tree, names: set[str]) -> t.Tree:
    own, called, copies = _unambiguous(tree), set[str](), list[t.Function]()

    def copied(call: t.Call) -> t.Call:
        name = normalised(call.name)
        if name not in called:
            called.update({name} & names & own.keys())
            return call
        copies.append(replace(own[name], name=fresh(name)))
        return renamed(call, copies[-1].name)

    changed = with_calls(tree, copied)
    return b.with_functions(changed, copies) if copies else tree


def by_value(tree: t.Tree) -> t.Tree:
    """Inlining puts an argument's expression at each of its uses, and so may draw a random number
    twice or multiply by a matrix in every step of a loop. A wrapper evaluates it once."""
    own, cyclic, wrappers = _unambiguous(tree), recursive(tree), list[t.Function]()
    own = {name: own[name] for name in own.keys() - run_by_solvers(tree)}

    def wrap(call: t.Call) -> t.Call:
        if not (callee := own.get(normalised(call.name))):
            return call
        passed, body = [each.name for each in callee.parameters], list[t.Statement]()
        for k, (given, argument) in enumerate(zip(callee.parameters, call.arguments, strict=False)):
            kind = Kind.of(given.type)
            is_dear = kind.rank and not isinstance(argument, t.Name) and callee.name not in cyclic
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


def recursion_by_arrays(tree: t.Tree) -> t.Tree:
    """A vector or matrix goes to a recursive function in an array of one. Stan's compiler would
    otherwise wrap it in a call of C++'s `eval`, which the engine lacks."""
    cyclic = recursive(tree)
    boxing = {
        name: (fresh(name), places)
        for name, own in _unambiguous(tree).items()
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


def _unambiguous(tree: t.Tree) -> dict[str, t.Function]:
    names = [own.name for own in tree.functions]
    return {own.name: own for own in tree.functions if names.count(own.name) == 1}
