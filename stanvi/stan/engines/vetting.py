"""Refuses, by name, what the embedded engine is not known to get right."""

from collections.abc import Iterator
from functools import cache
from importlib.resources import files

from stanvi.stan.engines.complaints import UnsupportedProgramError
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, normalised
from stanvi.stan.language.program import Program
from stanvi.stan.passes import functions
from stanvi.stan.passes.building import temporaries_in
from stanvi.stan.passes.dependence import Dependence, is_kept_whole
from stanvi.stan.passes.naming import as_written

_Faults = Iterator[tuple[t.Node, str]]
_IN_A_BRANCH = "under a condition on a parameter"


def vet(running: Program, is_inlined: bool) -> None:
    """Of a program that has been through the passes."""
    tree = running.tree
    if faults := [
        *_unknown_functions(tree),
        *_idle_statements(tree),
        *_unsafe_calls(tree, is_inlined),
    ]:
        early = (
            own for own in tree.sections if own.title not in ("functions", "generated quantities")
        )
        needed = functions.run_within(tree, *early)
        node, fault = min(faults, key=lambda each: (each[0] not in needed, each[0].line, each[1]))
        where = f"at {running.place(node.line)}, " if node.line else ""
        raise UnsupportedProgramError(where + as_written(fault), in_outputs=node not in needed)


@cache
def _known_functions() -> frozenset[str]:
    lines = (files(__package__) / "functions.txt").read_text("utf-8").splitlines()
    return frozenset(name for line in lines if not line.startswith("#") for name in line.split())


def _unknown_functions(tree: t.Tree) -> _Faults:
    known = _known_functions() | {own.name for own in tree.functions}
    for node in t.walk(tree):
        match node:
            case t.Call(name) if normalised(name) not in known:
                pass
            case t.Tilde(name) if known.isdisjoint([f"{name}_lpdf", f"{name}_lpmf"]):
                pass
            case _:
                continue
        yield node, f"it calls {name}, which has not been compared with compiled Stan"


def _idle_statements(tree: t.Tree) -> _Faults:
    """Stan drops the whole of a `~` between data. The engine may not, if a call was inlined."""
    own = {function.name for function in tree.functions}
    tildes = t.found_in(t.Tilde, tree)
    calling = [each for each in tildes if own & set(functions.mentioned_in(*each.arguments))]
    if calling:
        dependence = Dependence(tree)
        for each in dependence.under_conditions(in_whole_loops=False).intersection(calling):
            if not dependence.may_vary(each):
                yield each, f"{_IN_A_BRANCH}, a `~` statement has no parameter in it"


def _unsafe_calls(tree: t.Tree, is_inlined: bool) -> _Faults:
    """Of the program's own functions, where they aren't inlined and a condition varies."""
    cyclic, given = functions.recursive(tree), functions.given_by_name(tree)
    if is_inlined and not (cyclic or given):
        return
    names = {own.name for own in tree.functions}
    apart = functions.run_within(tree, *given, *map(t.Name, cyclic))  # nothing is inlined there
    uncertain = Dependence(tree, counting_reals=True).under_conditions()
    uncertain |= functions.run_within(tree, *functions.given_by_name(tree, to_solvers=True))

    def called_by(node: t.Node) -> list[str]:
        whole = names if node in apart or not is_inlined else cyclic
        return sorted(whole.intersection(functions.mentioned_in(node)))

    # The engine corrupts its memory if a container takes its sizes from such a call.
    empty = temporaries_in(tree)
    sizing: list[t.Node] = [
        own for own in t.found_in(t.Assign, tree) if _whole(own.target) in empty
    ]
    inlined = (own for own in tree.functions if own not in apart and Kind.of(own.result).rank)
    sizing += t.found_in(t.Jump, *inlined) if is_inlined else ()
    for own in uncertain.intersection(sizing):
        for name in called_by(own):
            yield own, f"{_IN_A_BRANCH}, it passes on a container made by {name}"
    # In a loop it keeps the constants that their `~` should drop, which vary with the condition.
    dropping = {
        own.name for own in tree.functions if any(map(functions.drops_constants, t.walk(own)))
    }
    loops = (own for own in t.walk(tree) if isinstance(own, t.For | t.While) and _repeats(own))
    varying = Dependence(tree).under_conditions(in_whole_loops=False)
    adding = (own for own in tree.functions if own.name.endswith("_lp"))
    within = set(t.walk(*(own for own in adding if own in apart or not is_inlined)))
    for own in varying & functions.run_within(tree, *loops):
        if own in within and functions.drops_constants(own):
            yield own, f"in a loop and {_IN_A_BRANCH}, a function that isn't inlined has a `~`"
        is_adding = isinstance(own, t.Call) and own.name.endswith("_lp")
        if is_adding and called_by(own) and dropping & functions.reached_from(tree, own):
            yield own, f"in a loop and {_IN_A_BRANCH}, it calls {called_by(own)[0]}"
    # And in transformed parameters it may lose what they add to the target.
    for call in t.found_in(t.Call, *tree.block("transformed parameters")):
        if call in uncertain and call.name.endswith("_lp") and called_by(call):
            yield call, f"{_IN_A_BRANCH}, its transformed parameters call {call.name}"


def _whole(target: t.Expression) -> str | None:
    return target.name if isinstance(target, t.Name) else None


def _repeats(loop: t.For | t.While) -> bool:
    """The passes add loops of one step."""
    return not (isinstance(loop, t.For) and is_kept_whole(loop))
