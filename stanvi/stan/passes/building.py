"""Short ways to write the nodes that the passes add."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.language.parsing import parse
from stanvi.stan.passes.naming import fresh, with_fresh_names

ZERO, ONE = t.Literal("0"), t.Literal("1")
# The blocks in which Stan's compiler inlines calls and the engine unrolls loops.
INLINED_BLOCKS = "functions", "transformed parameters", "model", "generated quantities"


def block(*statements: t.Statement) -> t.Block:
    return t.Block(statements)


def call(name: str, *arguments: t.Expression) -> t.Call:
    return t.Call(name, arguments)


def assign(name: str, value: t.Expression) -> t.Assign:
    return t.Assign(t.Name(name), "=", value)


def add_to_target(value: t.Expression, line: int = 0) -> t.Assign:
    return t.Assign(t.Name("target"), "+=", value, line=line)


def summands(expression: t.Expression) -> list[t.Expression]:
    """The function returns what the expression adds up or takes away, without their signs."""
    match expression:
        case t.Binary(left, "+" | "-", right):
            return summands(left) + summands(right)
    return [expression]


def reject_if(condition: t.Expression, *message: t.Expression) -> t.If:
    return t.If(condition, block(t.Evaluate(call("reject", *(message or [t.Literal('""')])))))


def temporary(kind: Kind, name: str, value: t.Expression | None = None) -> list[t.Statement]:
    """A container is declared empty, and so takes its sizes from what is first assigned to it."""
    declared = t.Declare(kind.sized([ZERO] * kind.rank), name)
    return [declared, assign(name, value)] if value else [declared]


def temporaries_in(node: t.Node) -> set[str]:
    """The names of those that are containers."""
    declared = t.found_in(t.Declare, node)
    return {own.name for own in declared if ZERO in (*own.type.dimensions, *own.type.sizes)}


def pretend_use(*values: t.Expression) -> t.If:
    """A statement that Stan's optimiser must keep, and that the engine drops when it loads."""
    never = t.Binary(call("size", t.Container("{}", (ONE,))), ">", ONE)
    return t.If(never, block(t.Evaluate(call("print", *values))))


def one_piece(statement: t.Statement) -> list[t.Statement]:
    """In a loop of one step, with a `break` that the engine can't tell is never reached."""
    if any(own.kind == "return" for own in t.found_in(t.Jump, statement)):
        return [statement]  # which must stay the last of its function
    if isinstance(statement, t.Declare) and statement.value:
        assigned = assign(statement.name, statement.value)
        return [replace(statement, value=None), *one_piece(assigned)]
    stop = t.Indexed(t.Name(name := fresh("stop")), (ONE,))
    never = (
        t.Declare(t.Type("real", dimensions=(ONE,)), name),
        t.Assign(stop, "=", ZERO),
        reject_if(t.Binary(stop, "<", ZERO)),  # the engine refuses a piece with no effect
        t.If(t.Binary(stop, ">", ZERO), block(t.Jump("break"))),
    )
    return [t.For(fresh("once"), t.Range(ONE, ONE), block(statement, *never))]


def parsed(functions: str) -> list[t.Function]:
    """With no lines, since none of them is the user's."""
    tree = parse(f"functions {{ {functions} }}")
    return t.rewritten(tree, lambda own: replace(own, line=0) if own.line else own).functions


def substituted(node: t.AnyNode, name: str, value: t.Expression) -> t.AnyNode:
    return t.rewritten(
        node, lambda own: value if isinstance(own, t.Name) and own.name == name else own
    )


def in_blocks(tree: t.Tree, titles: Collection[str], change: Callable[[t.Node], Any]) -> t.Tree:
    return t.with_children(tree, lambda own: change(own) if own.title in titles else own)


def with_body(own: t.Function, *statements: t.Statement) -> t.Function:
    return replace(own, body=block(*statements))


def with_functions(tree: t.Tree, added: Iterable[t.Function]) -> t.Tree:
    more = tuple(map(with_fresh_names, added))
    return tree.with_blocks({"functions": (*tree.functions, *more)}) if more else tree
