"""Refuses, by name, what the embedded engine is not known to get right."""

from collections.abc import Iterator
from functools import cache, partial
from importlib.resources import files

from stanvi.stan.engines.messages import UnsupportedProgramError
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import OUTPUT_BLOCKS
from stanvi.stan.language.kinds import Kind, Kinds, normalised
from stanvi.stan.language.program import Program
from stanvi.stan.passes import functions
from stanvi.stan.passes.building import temporaries_in
from stanvi.stan.passes.calls.constants import (
    leading_to_sensitive,
    may_drop_what_varies,
    sensitive_densities,
)
from stanvi.stan.passes.calls.data_types import DataTypes, reals_read, undeclared_reals
from stanvi.stan.passes.conditions.branches import sized_in_branches
from stanvi.stan.passes.dependence import dependence_in, is_kept_whole
from stanvi.stan.passes.naming import as_written
from stanvi.stan.passes.spelling import interpreted_outputs

_Faults = Iterator[tuple[t.Node, str]]
_IN_A_BRANCH = "under a condition on a parameter"


def vetted(running: Program, is_inlined: bool) -> Program:
    """Of a program that has been through the passes."""
    tree = running.tree
    faults, unsafe = list(_unknown_functions(tree)), list[tuple[t.Node, str]]()
    faults += _kept_constants(tree) if may_drop_what_varies(tree) else ()
    if tree.functions:
        faults += _chosen_bounds(tree)
        varying = dependence_in(tree).under_conditions(in_whole_loops=False)
        unsafe += _Calls(tree, is_inlined).faults(varying)
    if not (faults or unsafe):
        return running
    early = (own for own in tree.sections if own.title not in ("functions", "generated quantities"))
    needed = functions.run_within(tree, *early)
    if not (faults := faults + [each for each in unsafe if each[0] in needed]):
        return running.with_tree(interpreted_outputs(tree))
    node, fault = min(faults, key=lambda each: (each[0] not in needed, each[0].line, each[1]))
    raise UnsupportedProgramError(as_written(fault), node not in needed, lambda: node.line)


def refuse_lacking_types(tree: t.Tree) -> None:
    """The function raises for a tuple that is reached, or a complex number among the outputs."""
    sections = [section for section in tree.sections if section.title != "functions"]
    outputs = {node for title in OUTPUT_BLOCKS for node in tree.block(title)}
    for section in sections:
        for node in sorted(functions.run_within(tree, section), key=lambda node: node.line):
            if isinstance(node, t.Statement) and (fault := _lacking_type(node, node in outputs)):
                in_outputs = section.title == "generated quantities"
                raise UnsupportedProgramError(fault, in_outputs, partial(int, node.line))


def _lacking_type(statement: t.Statement, is_output: bool) -> str | None:
    """The function returns the type that this statement itself has and the engine lacks."""
    match statement:
        case t.Declare(t.Type("tuple"), name):
            return f"it has a tuple variable, {name}"
        case t.Declare(declared, name) if is_output and declared.name.startswith("complex"):
            return f"it has a complex variable, {name}"
        case t.Assign(t.Container()):
            return "it unpacks a tuple"
    parts = (part for part in t.children(statement) if isinstance(part, t.Expression))
    return "it has a tuple" if any(t.found_in(t.Projection, *parts)) else None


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
            case t.Tilde(name) if known.isdisjoint(name + end for end in functions.DENSITIES):
                pass
            case _:
                continue
        yield node, f"it calls {name}, which has not been compared with compiled Stan"


def _chosen_bounds(tree: t.Tree) -> _Faults:
    """The function yields each declaration whose bound is a container that is made in a branch.

    The engine corrupts its memory on those, and no statement can be put around a bound.
    """
    for node in t.found_in(t.Declare, tree):
        called = node.type.constraints and functions.reached_from(tree, *node.type.constraints)
        if called and not sized_in_branches(tree).isdisjoint(called):
            yield node, f"a bound of {node.name} is a container that a parameter chooses"


def _kept_constants(tree: t.Tree) -> _Faults:
    """The function yields each density that may keep a varying term which Stan drops.

    Stan drops the terms that have only data. The engine does if the program declares them so.
    """
    types, kinds = DataTypes(tree), Kinds(tree)
    undeclared = undeclared_reals(tree, kinds)
    for node, density in sensitive_densities(tree, types).items():
        data = filter(types.holds_as_argument, density.arguments)
        if any(undeclared.intersection(reals_read(argument, kinds)) for argument in data):
            yield node, "a `~` or a `_lupdf` drops terms that vary with the parameters"
    leading = leading_to_sensitive(tree)
    for callee, name, value in functions.arguments_in(tree):
        if callee in leading and name in undeclared and types.holds_as_argument(value):
            function = functions.unambiguous(tree)[callee]
            yield function, f"{callee} drops terms that vary with the parameters"


class _Calls:
    """Of the program's own functions, where they aren't inlined and a condition varies."""

    def __init__(self, tree: t.Tree, is_inlined: bool) -> None:
        self._tree, self._is_inlined = tree, is_inlined
        self._callees = {function.name: function for function in reversed(tree.functions)}
        self._cyclic, given = functions.recursive(tree), functions.given_by_name(tree)
        self._apart = functions.run_within(tree, *given, *map(t.Name, self._cyclic))

    def faults(self, varying: frozenset[t.Node]) -> _Faults:
        tree = self._tree
        if self._apart or not self._is_inlined:
            uncertain = dependence_in(tree, counting_reals=True).under_conditions()
            uncertain |= functions.run_within(tree, *functions.given_by_name(tree, to_solvers=True))
            yield from self._sizing(uncertain)
            yield from self._dropping(varying)
            yield from self._adding(uncertain)
        if not self._is_inlined:
            yield from self._within_functions(varying)

    def _within_functions(self, varying: frozenset[t.Node]) -> _Faults:
        """The method yields what goes wrong in a branch of a function that isn't inlined.

        The engine drops other terms than Stan does, and corrupts its memory on the sizes.
        """
        for function in self._tree.functions:
            branched = varying.intersection(t.walk(function))
            for node in filter(functions.drops_constants, branched):
                yield node, f"{_IN_A_BRANCH}, {function.name} drops terms in a very large program"
        sized, empty = sized_in_branches(self._tree), temporaries_in(self._tree)
        for node in t.found_in(t.Assign, self._tree):
            if _whole(node.target) in empty and not sized.isdisjoint(functions.mentioned_in(node)):
                yield node, "in a very large program, it passes on a container made in a branch"

    def _called_by(self, node: t.Node) -> list[str]:
        is_any = node in self._apart or not self._is_inlined
        whole = {own.name for own in self._tree.functions} if is_any else self._cyclic
        return sorted(whole.intersection(functions.mentioned_in(node)))

    def _sizing(self, uncertain: frozenset[t.Node]) -> _Faults:
        """The engine corrupts its memory if a container takes its sizes from such a call."""
        tree, empty = self._tree, temporaries_in(self._tree)
        sizing: list[t.Node] = [
            own for own in t.found_in(t.Assign, tree) if _whole(own.target) in empty
        ]
        copied = t.names_in(*sizing) if self._is_inlined else set()
        for _, name, value in functions.arguments_in(tree):  # which inlining puts in its place
            if name in copied and isinstance(value, t.Call) and value.name in self._cyclic:
                sizing += [value] if Kind.of(self._callees[value.name].result).rank else []
        inlined = (f for f in tree.functions if f not in self._apart and Kind.of(f.result).rank)
        sizing += t.found_in(t.Jump, *inlined) if self._is_inlined else ()
        for own in uncertain.intersection(sizing):
            for name in self._called_by(own):
                yield own, f"{_IN_A_BRANCH}, it passes on a container made by {name}"

    def _dropping(self, varying: frozenset[t.Node]) -> _Faults:
        """In a loop it keeps the constants that their `~` should drop, which then vary."""
        tree, place = self._tree, f"in a loop and {_IN_A_BRANCH}"
        dropping = {
            own.name for own in tree.functions if any(map(functions.drops_constants, t.walk(own)))
        }
        loops = (own for own in t.walk(tree) if isinstance(own, t.For | t.While) and _repeats(own))
        adding = (own for own in tree.functions if own.name.endswith("_lp"))
        within = set(t.walk(*(f for f in adding if f in self._apart or not self._is_inlined)))
        for own in varying & functions.run_within(tree, *loops):
            if own in within and functions.drops_constants(own):
                yield own, f"{place}, a function that isn't inlined has a `~`"
            is_adding = isinstance(own, t.Call) and own.name.endswith("_lp")
            if is_adding and self._called_by(own) and dropping & functions.reached_from(tree, own):
                yield own, f"{place}, it calls {self._called_by(own)[0]}"

    def _adding(self, uncertain: frozenset[t.Node]) -> _Faults:
        """In transformed parameters it may lose what they add to the target."""
        for call in t.found_in(t.Call, *self._tree.block("transformed parameters")):
            if call in uncertain and call.name.endswith("_lp") and self._called_by(call):
                yield call, f"{_IN_A_BRANCH}, its transformed parameters call {call.name}"


def _whole(target: t.Expression) -> str | None:
    return target.name if isinstance(target, t.Name) else None


def _repeats(loop: t.For | t.While) -> bool:
    """The passes add loops of one step."""
    return not (isinstance(loop, t.For) and is_kept_whole(loop))
