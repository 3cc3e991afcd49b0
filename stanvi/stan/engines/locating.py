"""Finds the statement that the embedded engine refuses, since its messages have no lines.

The program is loaded again, cut short at ever nearer places, until the first statement is found
with which the engine makes the same complaint.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.passes import building as b
from stanvi.stan.passes.functions import mentioned_in


def refused_line(running: Program, data: Mapping[str, Any], complaint: str) -> int:
    """The function returns the line that draws this complaint from the engine, or else 0."""

    def is_refused(tree: t.Tree) -> bool:
        try:
            interpreted(running.with_tree(tree), data)
        except RuntimeError as error:
            return _without_numbers(str(error)) == _without_numbers(complaint)
        return False

    def first_refused(tree: t.Tree, *parts: t.Node) -> tuple[t.Tree, t.Statement | None]:
        """The function returns the first such statement of these parts, and the tree up to it."""
        steps = [step for part in parts for step in _steps(part)]

        def cut_after(place: int) -> t.Tree:
            return _without(tree, set(steps[place + 1 :]))

        place = bisect_left(range(len(steps)), True, key=lambda k: is_refused(cut_after(k)))
        return (cut_after(place), steps[place]) if place < len(steps) else (tree, None)

    with t.deep_recursion():
        blocks = (part.body for part in running.tree.sections if part.title not in t.TITLES[:2])
        tree, statement = first_refused(running.tree, *blocks)
        line, searched = 0, set[str]()
        while statement:
            line = _line_of(statement) or line
            heads = t.children(statement) if isinstance(statement, t.While) else _heads(statement)
            called, statement = set(mentioned_in(*heads)) - searched, None
            searched |= called
            for body in (each.body for each in tree.functions if each.name in called and each.body):
                if not is_refused(_without(tree, set(_steps(body)))):
                    tree, statement = first_refused(tree, body)
                    break
    return line


def _steps(node: t.Node) -> Iterator[t.Statement]:
    """The function yields the statements in it, in order. A `while` is whole, or it may not end."""
    for child in t.children(node):
        if isinstance(child, t.Statement):
            yield from () if isinstance(child, t.Block) else [child]
            yield from () if isinstance(child, t.While) else _steps(child)


def _heads(statement: t.Statement) -> list[t.Node]:
    """The function returns what a statement itself computes, without the statements in it."""
    is_compound = isinstance(statement, t.If | t.For)
    return t.children(statement)[:1] if is_compound else [statement]


def _without(tree: t.Tree, dropped: set[t.Statement]) -> t.Tree:
    """The function returns the tree without these statements, but with all else still computed."""
    declaring = {part.body for part in tree.sections if part.title in ("data", "parameters")}

    def visit(node: t.Node) -> Any:
        if node in dropped:
            return []
        changed = t.with_children(node, visit)
        if changed is node or node in declaring:
            return changed
        match changed:
            case t.Function(body=t.Block(statements)):
                return b.with_body(changed, *statements, t.Evaluate(b.call("reject", b.ZERO)))
            case t.Block(statements):
                names = [t.Name(each.name) for each in statements if isinstance(each, t.Declare)]
                return replace(changed, statements=(*statements, *map(b.pretend_use, names)))
        return changed

    return visit(tree)


def _line_of(statement: t.Statement) -> int:
    """The function returns its line or, if a rewrite made it, the first that its parts have."""
    return next((node.line for node in t.walk(statement) if node.line), 0)


def _without_numbers(complaint: str) -> str:
    """The function returns it without the numbers that the compiler puts in its own names."""
    return re.sub(r"\d+", "", complaint)
