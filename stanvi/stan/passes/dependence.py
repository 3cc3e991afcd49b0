"""Which expressions vary from one evaluation to the next, with the parameters or with a draw.

The engine works out the rest once, when it loads. No two of the tree's variables may share a name.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import normalised
from stanvi.stan.passes.functions import DENSITIES, given_by_name, run_within

MEASURES = "size", "rows", "cols", "num_elements", "dims"
_ALWAYS = "<always>"  # stands for a name, in what varies by itself
_NEVER = "<never>"  # and in what never varies


class Dependence:
    def __init__(
        self, tree: t.Tree, counting_reals: bool = False, also_varying: Iterable[str] = ()
    ) -> None:
        """The engine may also take any real that isn't data to vary, whatever it holds."""
        self._tree, self._conditional = tree, dict[bool, frozenset[t.Node]]()
        self._functions = {own.name: own for own in reversed(tree.functions)}
        flows = dict[str, list[tuple[t.Expression, ...]]]()  # each value, and what decides on it
        for section in tree.sections:
            if section.title not in ("data", "transformed data"):
                for name, *sources in self._flows(section, (), ""):
                    flows.setdefault(name, []).append(tuple(sources))
        parameters = {own.name for own in tree.block("parameters") if isinstance(own, t.Declare)}
        self._may, self._must = {*parameters, *also_varying}, parameters | set(flows)
        named = {normalised(own.name) for own in given_by_name(tree)}
        for function in (own for own in tree.functions if own.name in named):
            reals = (own for own in function.parameters if own.type.name != "int")
            self._may |= {own.name for own in reals if not own.type.is_data}
        if counting_reals:
            titles = "functions", "transformed parameters", "model"
            declared = t.found_in(
                t.Declare, *(own for title in titles for own in tree.block(title))
            )
            given = {each for own in tree.functions for each in own.parameters}
            self._may |= {
                own.name for own in declared if own.type.name != "int" and own not in given
            }
        self._spread(flows)
        self._must &= self._may
        while fewer := [
            name
            for name in self._must - parameters
            if not all(self.must_vary(value) for value, *_ in flows[name])
        ]:
            self._must.difference_update(fewer)

    def _spread(self, flows: Mapping[str, list[tuple[t.Expression, ...]]]) -> None:
        """The method adds each name that may vary because another does, reading each flow once."""
        readers, read = dict[str, set[str]](), dict[t.Node, set[str]]()
        for name, sources in flows.items():
            for source in chain.from_iterable(sources):
                if source not in read:
                    read[source] = self._names_read(source)
                for other in read[source]:
                    readers.setdefault(other, set()).add(name)
        waiting = [_ALWAYS, *self._may]
        while waiting:
            more = readers.get(waiting.pop(), set()) - self._may
            self._may |= more
            waiting += more

    def _names_read(self, node: t.Node) -> set[str]:
        """The method returns the names of which one must vary, for an expression to."""
        found, waiting = set[str](), [node]
        while waiting:
            name = self._deciding(part := waiting.pop())
            if name is None:
                waiting += t.children(part)
            else:
                found.add(name)
        return found

    def may_vary(self, node: t.Node) -> bool:
        if (known := self._looked_up(node, self._may)) is not None:
            return known
        return any([self.may_vary(child) for child in t.children(node)])  # noqa: C419

    def must_vary(self, node: t.Node) -> bool:
        """Whether it does so wherever it is reached, and in every element."""
        if (known := self._looked_up(node, self._must)) is not None:
            return known
        match node:
            case t.Conditional(first) | t.Binary(first, "&&" | "||"):
                return self.must_vary(first)
        parts = [self.must_vary(child) for child in t.children(node)]
        return all(parts) if isinstance(node, t.Container) else any(parts)

    def branches(self, node: t.Node) -> bool:
        """Whether it holds a condition that may vary."""
        return any(map(self.may_vary, conditions_in(node)))

    def under_conditions(self, in_whole_loops: bool = True) -> frozenset[t.Node]:
        """All that runs under a condition that may vary, or in a loop that isn't unrolled."""

        def is_top(node: t.Node) -> bool:
            condition = _condition_of(node)
            return (in_whole_loops and is_kept_whole(node)) or bool(
                condition and self.may_vary(condition)
            )

        sections = (own for own in self._tree.sections if own.title != "transformed data")
        if in_whole_loops not in self._conditional:
            tops = filter(is_top, t.walk(*sections))
            self._conditional[in_whole_loops] = frozenset(run_within(self._tree, *tops))
        return self._conditional[in_whole_loops]

    def _looked_up(self, node: t.Node, varying: set[str]) -> bool | None:
        """The method returns whether a node varies, or None where its parts decide."""
        name = self._deciding(node)
        return None if name is None else name == _ALWAYS or name in varying

    def _deciding(self, node: t.Node) -> str | None:
        """The method returns the name that a node varies with, or None where its parts decide."""
        if isinstance(node, t.Name):
            return node.name
        if not isinstance(node, t.Call):
            return None
        if (name := normalised(node.name)) in self._functions:
            return name
        if name in MEASURES:
            return _NEVER
        return _ALWAYS if name.endswith(("_rng", "target")) else None

    def _flows(
        self, node: t.Node, deciding: tuple[t.Expression, ...], function: str
    ) -> Iterator[tuple[Any, ...]]:
        """A name, a value that it is given, and what decides on that. A function's name stands
        for its result."""
        match node:
            case t.Function(name=function):
                pass
            case t.Declare(_, name, value) if value:
                yield name, value
            case t.Assign(target, _, value):
                yield from ((name, value, target, *deciding) for name in t.assigned_in(node))
            case t.Jump(_, value) if value:
                yield function, value, *deciding
            case t.For(name, over):
                yield name, over
                deciding = (*deciding, over)
            case t.If(condition) | t.While(condition):
                deciding = (*deciding, condition)
            case t.Call(name, arguments) | t.Tilde(name, arguments):
                for end in ("",) if isinstance(node, t.Call) else DENSITIES:
                    if callee := self._functions.get(normalised(name) + end):
                        yield from zip((p.name for p in callee.parameters), arguments, strict=False)
        for child in t.children(node):
            yield from self._flows(child, deciding, function)


@lru_cache(maxsize=4)
def dependence_in(tree: t.Tree, counting_reals: bool = False) -> Dependence:
    """Most passes leave most trees as they are."""
    return Dependence(tree, counting_reals)


def is_kept_whole(node: t.Node) -> bool:
    """Whether it is a loop that may end early, which the engine doesn't unroll."""
    match node:
        case t.For(body=t.Block((*_, t.If(then=t.Block((t.Jump(),)))))):
            return True
    return isinstance(node, t.While)


def conditions_in(node: t.Node) -> Iterator[t.Expression]:
    return filter(None, map(_condition_of, t.walk(node)))


def _condition_of(node: t.Node) -> t.Expression | None:
    match node:
        case t.If(condition) | t.While(condition) | t.Conditional(condition):
            return condition
        case t.For(_, condition) | t.Binary(condition, "&&" | "||"):
            return condition
    return None
