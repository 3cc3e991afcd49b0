"""The syntax tree of a Stan program, and ways to walk and rewrite it."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, dataclass_transform

AnyNode = TypeVar("AnyNode", bound="Node")

_DEEPEST = 200_000
_recursing = threading.RLock()


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True, eq=False)
class Node:
    line: int = field(default=0, kw_only=True)  # 0 where it isn't known, or isn't the user's

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)


class Expression(Node):
    pass


class Name(Expression):
    name: str


class Literal(Expression):
    text: str


class Call(Expression):
    name: str
    arguments: tuple[Expression, ...]


class Unary(Expression):
    operator: str  # a sign, "!", or the "'" of a transpose
    operand: Expression


class Binary(Expression):
    left: Expression
    operator: str
    right: Expression


class Conditional(Expression):
    condition: Expression
    then: Expression
    otherwise: Expression


class Range(Expression):
    first: Expression | None = None
    last: Expression | None = None


class Indexed(Expression):
    base: Expression
    indices: tuple[Expression, ...]


class Projection(Expression):
    base: Expression
    member: str


class Container(Expression):
    brackets: str  # "{}" for an array, "[]" for a row vector or a matrix, "()" for a tuple
    items: tuple[Expression, ...]


class Constraint(Node):
    name: str
    value: Expression


class Type(Node):
    """In a function's signature it has no sizes, and each of its array's dimensions is None."""

    name: str  # of what the array holds, if it is one
    sizes: tuple[Expression, ...] = ()
    dimensions: tuple[Expression | None, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    members: tuple["Type", ...] = ()  # of a tuple
    is_data: bool = False
    is_outdated: bool = False  # its array was written as before Stan 2.33


class Statement(Node):
    pass


class Declare(Statement):
    type: Type
    name: str
    value: Expression | None = None


class Assign(Statement):
    """Also of `target +=` and `jacobian +=`."""

    target: Expression
    operator: str
    value: Expression


class Tilde(Statement):
    distribution: str
    arguments: tuple[Expression, ...]  # the first is left of the `~`
    truncation: Range | None = None


class Evaluate(Statement):
    """A call of a void function, or of `print`, `reject` or `fatal_error`."""

    call: Call


class Block(Statement):
    statements: tuple[Statement, ...]
    profile: str | None = None


class If(Statement):
    condition: Expression
    then: Block
    otherwise: Block | None = None


class While(Statement):
    condition: Expression
    body: Block


class For(Statement):
    name: str
    over: Expression  # a Range, or a container
    body: Block


class Jump(Statement):
    kind: str  # "break", "continue" or "return"
    value: Expression | None = None


class Function(Statement):
    result: Type
    name: str
    parameters: tuple[Declare, ...]
    body: Block | None  # None if it is only declared


class Section(Node):
    """One of the program's blocks, such as `model`."""

    title: str
    body: Block


class Tree(Node):
    sections: tuple[Section, ...]

    def block(self, title: str) -> tuple[Statement, ...]:
        return next((own.body.statements for own in self.sections if own.title == title), ())

    @property
    def functions(self) -> list[Function]:
        return [own for own in self.block("functions") if isinstance(own, Function)]

    def with_blocks(self, blocks: Mapping[str, tuple[Statement, ...]]) -> "Tree":
        """With these blocks replaced or added. One that is empty is left out."""
        sections = {own.title: own for own in self.sections}
        for title, statements in blocks.items():
            line = sections[title].line if title in sections else 0
            sections[title] = Section(title, Block(statements), line=line)
            if not statements:
                del sections[title]
        return Tree(tuple(sections[title] for title in TITLES if title in sections))


TITLES = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)


def children(node: Node) -> list[Node]:
    """The list is kept, since every pass walks the tree again."""
    fields = vars(node)
    if "children" not in fields:
        found: list[Node] = []
        for value in fields.values():
            if isinstance(value, Node | tuple):
                found += [value] if isinstance(value, Node) else filter(None, value)
        fields["children"] = found
    return fields["children"]


def walk(*nodes: Node) -> Iterator[Node]:
    """These and all that is in them, each before its parts and in the order of the text."""
    waiting = list(reversed(nodes))
    while waiting:
        yield (node := waiting.pop())
        if type(node) in (Function, Section):  # which most passes leave as they are
            if "parts" not in vars(node):
                vars(node)["parts"] = list(walk(*children(node)))
            yield from vars(node)["parts"]
        else:
            waiting += reversed(children(node))


def found_in(kind: type[AnyNode], *nodes: Node) -> Iterator[AnyNode]:
    return (node for node in walk(*nodes) if isinstance(node, kind))


def with_children(node: AnyNode, change: Callable[[Any], Any]) -> AnyNode:
    """The function returns the node with each child changed, or itself if none is.

    In a sequence, a child may become a list of nodes.
    """
    before = children(node)
    if (after := [change(child) for child in before]) == before:
        return node
    changed, fields = iter(after), dict[str, Any]()
    for name, value in vars(node).items():
        if isinstance(value, Node):
            fields[name] = next(changed)
        elif isinstance(value, tuple):
            parts = []
            for each in value:
                new = each and next(changed)
                parts += new if isinstance(new, list) else [new]
            fields[name] = tuple(parts)
    is_same = all(vars(node)[name] == value for name, value in fields.items())
    return node if is_same else replace(node, **fields)


def rewritten(node: AnyNode, rule: Callable[[Any], Any]) -> AnyNode:
    """The function returns the tree with `rule` applied to every node, the innermost first."""

    def visit(part: Node) -> Any:
        return rule(part if type(part) in (Name, Literal) else with_children(part, visit))

    with deep_recursion():
        return visit(node)


@contextmanager
def deep_recursion() -> Iterator[None]:
    """A sum of a thousand terms is a tree of that depth."""
    with _recursing:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(max(before, _DEEPEST))
        try:
            yield
        finally:
            sys.setrecursionlimit(before)


def depth(node: Node) -> int:
    count, level = 0, [node]
    while level:
        count, level = count + 1, [child for own in level for child in children(own)]
    return count


def variable_in(target: Expression) -> str | None:
    """The variable of which this is the whole or a part."""
    while isinstance(target, Indexed | Projection):
        target = target.base
    return target.name if isinstance(target, Name) else None


def assigned_in(*nodes: Node) -> set[str]:
    targets = [own.target for own in found_in(Assign, *nodes)]
    for target in targets:
        targets += target.items if isinstance(target, Container) else ()
    return {name for name in map(variable_in, targets) if name}


def names_in(*nodes: Node) -> set[str]:
    return {own.name for own in found_in(Name, *nodes)}
