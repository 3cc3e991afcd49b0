"""Refuses, by name, what the embedded engine is not known to get right."""

from functools import cache
from importlib.resources import files

from stanvi.stan.engines.complaints import UnsupportedProgramError
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind, normalised
from stanvi.stan.language.program import Program
from stanvi.stan.passes.building import temporaries_in
from stanvi.stan.passes.dependence import Dependence
from stanvi.stan.passes.functions import mentioned_in, reached_from, recursive, run_within
from stanvi.stan.passes.naming import as_written

_QUANTITIES = "generated quantities"


def vet(running: Program, is_inlined: bool) -> None:
    """Of a program that has been through the passes."""
    tree = running.tree
    apart = recursive(tree) if is_inlined else {own.name for own in tree.functions}
    why = "is recursive" if is_inlined else "is in a program too large to inline"
    faults = _unknown_functions(tree)
    if apart:
        faults += [(node, f"{fault}, which {why}") for node, fault in _unsafe_calls(tree, apart)]
    if faults:
        rest = run_within(
            tree, *(own for own in tree.sections if own.title not in ("functions", _QUANTITIES))
        )
        node, fault = min(faults, key=lambda each: (each[0] not in rest, each[0].line, each[1]))
        where = f"at {running.place(node.line)}, " if node.line else ""
        raise UnsupportedProgramError(where + as_written(fault), in_outputs=node not in rest)


@cache
def _known_functions() -> frozenset[str]:
    lines = (files(__package__) / "functions.txt").read_text("utf-8").splitlines()
    return frozenset(name for line in lines if not line.startswith("#") for name in line.split())


def _unknown_functions(tree: t.Tree) -> list[tuple[t.Node, str]]:
    known = _known_functions() | {own.name for own in tree.functions}
    faults = list[tuple[t.Node, str]]()
    for node in t.walk(tree):
        match node:
            case t.Call(name) if normalised(name) not in known:
                pass
            case t.Tilde(name) if known.isdisjoint([f"{name}_lpdf", f"{name}_lpmf"]):
                pass
            case _:
                continue
        faults.append((node, f"it calls {name}, which has not been compared with compiled Stan"))
    return faults


def _unsafe_calls(tree: t.Tree, apart: set[str]) -> list[tuple[t.Node, str]]:
    """Of the functions that aren't inlined, under a condition that varies.

    The engine corrupts its memory if a container takes its sizes from one. In a loop, it also
    keeps the constants that their `~` statements should drop, which then vary with the condition.
    """
    empty = temporaries_in(tree)
    sizing = [
        own
        for own in t.found_in(t.Assign, tree)
        if isinstance(own.target, t.Name) and own.target.name in empty
    ]
    inlined = [own for own in tree.functions if own.name not in apart and Kind.of(own.result).rank]
    uncertain = Dependence(tree, counting_reals=True).under_conditions()
    faults: list[tuple[t.Node, str]] = [
        (own, f"under a condition on a parameter, it passes on a container made by {name}")
        for own in uncertain.intersection([*sizing, *t.found_in(t.Jump, *inlined)])
        for name in apart.intersection(mentioned_in(own))
    ]
    dropping = {own.name for own in tree.functions if any(map(_drops_constants, t.walk(own)))}
    looped = run_within(tree, *(own for own in t.walk(tree) if isinstance(own, t.For | t.While)))
    for own in looped & Dependence(tree).under_conditions(in_whole_loops=False):
        name = own.name if isinstance(own, t.Call) else ""
        if name in apart and name.endswith("_lp") and dropping & reached_from(tree, own):
            faults.append((own, f"in a loop, under a condition on a parameter, it calls {name}"))
    return faults


def _drops_constants(node: t.Node) -> bool:
    return isinstance(node, t.Tilde) or (
        isinstance(node, t.Call) and normalised(node.name) != node.name
    )
