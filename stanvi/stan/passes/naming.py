"""New names. Every variable gets its own, so that later passes need know nothing of scopes."""

import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import replace
from itertools import count
from typing import Any

from stanvi.stan.language import tree as t

_MARK = "stanvi"
_MARKED = re.compile(rf"{_MARK}(\d+)_")
_numbers = ContextVar[Iterator[int]]("numbers")


def start_numbering(code: str) -> None:
    """After any that the program has, and so that it is always rewritten to the same text."""
    _numbers.set(count(1 + max(map(int, _MARKED.findall(code)), default=0)))


def fresh(name: str) -> str:
    """A new name, which ends as this one does, since a function's suffix has a meaning."""
    return f"{_MARK}{next(_numbers.get())}_{as_written(name)}"


def as_written(text: str) -> str:
    """With the names that the user gave."""
    return _MARKED.sub("", text)


def unique_names(tree: t.Tree) -> t.Tree:
    """The variables of the data and of the outputs keep theirs."""
    outermost = {
        own
        for section in tree.sections
        for own in section.body.statements
        if isinstance(own, t.Declare) and section.title != "model"
    }
    taken = {own.name for own in outermost} | {own.name for own in tree.functions}

    def name_for(own: t.Declare | t.For) -> str:
        name = fresh(own.name) if own.name in taken and own not in outermost else own.name
        taken.add(name)
        return name

    return _renamed(tree, {}, name_for)


def with_fresh_names(node: t.AnyNode) -> t.AnyNode:
    return _renamed(node, {}, lambda own: fresh(own.name))


def _renamed(node: Any, scope: dict[str, str], name_for: Callable[[Any], str]) -> Any:
    match node:
        case t.Name(name):
            return node if scope.get(name, name) == name else replace(node, name=scope[name])
        case t.Block() | t.Function() | t.For():
            scope = dict(scope)
    if isinstance(node, t.Declare | t.For):
        scope[node.name] = name = name_for(node)
        node = node if name == node.name else replace(node, name=name)
    return t.with_children(node, lambda child: _renamed(child, scope, name_for))
