"""Which of a program's own functions are reached, and which one each call means."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from graphlib import TopologicalSorter

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS, Kinds, normalised
from stanvi.stan.passes.building import ONE, parsed, with_functions
from stanvi.stan.passes.naming import fresh

DENSITIES = "_lpdf", "_lpmf"
_TAILS = "_lcdf", "_lccdf"
_UNUSED = "stanvi_unused"  # the argument of an overload that is only there to prevent inlining


def mentioned_in(*nodes: t.Node) -> Iterator[str]:
    """Every name that may be a function's: called, given to a solver, or implied by `~`."""
    for node in t.walk(*nodes):
        match node:
            case t.Call(name) | t.Name(name):
                yield normalised(name)
            case t.Tilde(name, _, truncation):
                yield from (name + end for end in (*DENSITIES, *_TAILS * bool(truncation)))


def has_effects(node: t.Node) -> bool:
    """Whether it matters how often, or when, it is evaluated."""
    return any(own.name.endswith((*EFFECTS, "target")) for own in t.found_in(t.Call, node))


def drops_constants(node: t.Node) -> bool:
    is_unnormalised = isinstance(node, t.Call) and normalised(node.name) != node.name
    return is_unnormalised or isinstance(node, t.Tilde)


def reached_from(tree: t.Tree, *nodes: t.Node) -> set[str]:
    """The names of the functions that these may call, directly or not."""
    waiting, reached = dict[str, list[t.Function]](), set[str]()
    for own in tree.functions:
        waiting.setdefault(own.name, []).append(own)
    while names := waiting.keys() & set(mentioned_in(*nodes)):
        reached |= names
        nodes = tuple(own for name in names for own in waiting.pop(name))
    return reached


def run_within(tree: t.Tree, *nodes: t.Node) -> set[t.Node]:
    """These, the functions that they may call, and all that is in either."""
    called, found = reached_from(tree, *nodes), set[t.Node]()
    for node in (*nodes, *(own for own in tree.functions if own.name in called)):
        found.update(() if node in found else t.walk(node))
    return found


def recursive(tree: t.Tree) -> set[str]:
    callees, found = _callees(tree), set[str]()
    for name, own in callees.items():
        reached, last = set(own), own
        while last := {further for each in last for further in callees[each]} - reached:
            reached |= last
        found |= {name} & reached
    return found


def in_calling_order(tree: t.Tree, inlines: bool) -> t.Tree:
    """Stan's compiler inlines a function only into those after it. It would inline one level of a
    recursive one. It inlines none that has an overload."""
    cyclic = recursive(tree)
    order = TopologicalSorter({name: sorted(own - cyclic) for name, own in _callees(tree).items()})
    places = {name: place for place, name in enumerate(order.static_order())}
    functions = sorted(tree.functions, key=lambda own: places[own.name])
    for name in sorted(cyclic if inlines else places):
        kind = "int" if name.endswith("_lpmf") else "real"
        functions += parsed(f"real {name}(array[,,,,,,,] {kind} {_UNUSED}) {{ return 0; }}")
    is_same = functions == tree.functions
    return tree if is_same else tree.with_blocks({"functions": tuple(functions)})


def given_by_name(tree: t.Tree, to_solvers: bool = False) -> list[t.Name]:
    """Where a function is an argument: of a solver, or else also of `reduce_sum`."""
    outermost = (own for section in tree.sections for own in section.body.statements)
    variables = {own.name for own in outermost if isinstance(own, t.Declare)}  # may share a name
    names = {own.name for own in tree.functions} - variables
    calls = (
        own for own in t.found_in(t.Call, tree) if not (to_solvers and "reduce_sum" in own.name)
    )
    given = (each for own in (calls if names else ()) for each in own.arguments)
    return [own for own in given if isinstance(own, t.Name) and normalised(own.name) in names]


def run_by_solvers(tree: t.Tree) -> set[str]:
    """The engine runs each of these as one piece, and nothing is inlined into them."""
    return reached_from(tree, *given_by_name(tree, to_solvers=True))


def with_copies_for_solvers(tree: t.Tree) -> t.Tree:
    """So that the passes can treat them apart from the functions that are inlined."""
    given = set(given_by_name(tree, to_solvers=True))
    if not (new := {name: fresh(name) for name in sorted(run_by_solvers(tree))}):
        return tree

    def renaming(node: t.Node) -> t.Node:
        match node:
            case t.Call(name) | t.Name(name) | t.Function(name=name) if normalised(name) in new:
                copy = new[normalised(name)]
                return replace(node, name=copy if name in new else unnormalised(copy))
        return node

    copies = [t.rewritten(own, renaming) for own in tree.functions if own.name in new]
    tree = t.rewritten(tree, lambda node: renaming(node) if node in given else node)
    return only_reached(with_functions(tree, copies))


def _callees(tree: t.Tree) -> dict[str, set[str]]:
    found = {own.name: set[str]() for own in tree.functions}
    for own in tree.functions:
        found[own.name] |= found.keys() & set(mentioned_in(own))
    return found


def only_reached(tree: t.Tree) -> t.Tree:
    """Without unused functions, which may hold anything, or forward declarations."""
    reached = reached_from(tree, *(own for own in tree.sections if own.title != "functions"))
    kept = [own for own in tree.functions if own.name in reached and own.body]
    return tree if kept == tree.functions else tree.with_blocks({"functions": tuple(kept)})


def with_calls(tree: t.Tree, change: Callable[[t.Call], t.Call]) -> t.Tree:
    """Changes each call of the program's own functions. A `~` statement counts as one."""
    return with_calls_in(tree, tree, change)


def with_calls_in(part: t.AnyNode, tree: t.Tree, change: Callable[[t.Call], t.Call]) -> t.AnyNode:
    names = {own.name for own in tree.functions}

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Call(name) if normalised(name) in names:
                return change(node)
            case t.Tilde(name, arguments, None):
                for density in names.intersection(name + end for end in DENSITIES):
                    new = change(t.Call(density, arguments))
                    return replace(
                        node, distribution=new.name.rpartition("_")[0], arguments=new.arguments
                    )
        return node

    return t.rewritten(part, rule) if names else part


def arguments_in(tree: t.Tree) -> list[tuple[str, str, t.Expression]]:
    """The function returns each argument of each call: the callee, its name there, its value."""
    callees, given = unambiguous(tree), list[tuple[str, str, t.Expression]]()

    def note(call: t.Call) -> t.Call:
        if callee := callees.get(normalised(call.name)):
            pairs = zip(callee.parameters, call.arguments, strict=False)
            given.extend((callee.name, parameter.name, value) for parameter, value in pairs)
        return call

    with_calls(tree, note)
    for call in t.found_in(t.Call, tree):
        match call:
            case t.Call("reduce_sum" | "reduce_sum_static", (t.Name(name), sliced, _, *shared)):
                note(t.Call(name, (sliced, ONE, ONE, *shared)))
    return given


def unambiguous(tree: t.Tree) -> dict[str, t.Function]:
    """The function returns, by name, the functions that have no overload which may be called."""
    callable_ones = [
        function
        for function in tree.functions
        if not any(parameter.name == _UNUSED for parameter in function.parameters)
    ]
    counts = Counter(function.name for function in callable_ones)
    return {function.name: function for function in callable_ones if counts[function.name] == 1}


def renamed(call: t.Call, name: str) -> t.Call:
    """It stays unnormalised, if it was."""
    return replace(call, name=name if call.name == normalised(call.name) else unnormalised(name))


def unnormalised(name: str) -> str:
    return f"{name[:-3]}u{name[-3:]}" if name.endswith(DENSITIES) else name


def without_overloads(tree: t.Tree) -> t.Tree:
    """Gives each function a name that no other has, in the program or in Stan's library. Stan's
    compiler takes a call of another overload for recursion, and inlines none of them."""
    kinds, names = Kinds(tree), [own.name for own in tree.functions]
    shared = {name for name in names if names.count(name) > 1}

    def note(call: t.Call) -> t.Call:
        if normalised(call.name) not in shared and not kinds.overload(call):
            shared.add(normalised(call.name))
        return call

    def resolve(call: t.Call) -> t.Call:
        own = kinds.overload(call) if normalised(call.name) in shared else None
        return renamed(call, new[own]) if own else call

    with_calls(tree, note)
    shared -= {normalised(own.name) for own in given_by_name(tree)}
    if not (new := {own: fresh(own.name) for own in tree.functions if own.name in shared}):
        return tree
    for own, name in new.items():
        kinds.define(replace(own, name=name))
    resolved = with_calls(tree, resolve)
    pairs = zip(tree.functions, resolved.functions, strict=True)
    functions = tuple(replace(after, name=new.get(before, after.name)) for before, after in pairs)
    return only_reached(resolved.with_blocks({"functions": functions}))
