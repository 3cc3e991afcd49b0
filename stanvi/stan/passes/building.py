"""Short ways to write the nodes that the passes add."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.language.parsing import parse
from stanvi.stan.passes.naming import with_fresh_names

ZERO, ONE = t.Literal("0"), t.Literal("1")


def block(*statements: t.Statement) -> t.Block:
    return t.Block(statements)


def call(name: str, *arguments: t.Expression) -> t.Call:
    return t.Call(name, arguments)


def assign(name: str, value: t.Expression) -> t.Assign:
    return t.Assign(t.Name(name), "=", value)


def reject_if(condition: t.Expression, *message: t.Expression) -> t.If:
    return t.If(condition, block(t.Evaluate(call("reject", *(message or [t.Literal('""')])))))


def temporary(kind: Kind, name: str, value: t.Expression | None = None) -> list[t.Statement]:
    """A container is declared empty, and so takes its sizes from what is first assigned to it."""
    declared = t.Declare(kind.sized([ZERO] * kind.rank), name)
    return [declared, assign(name, value)] if value else [declared]


def is_temporary(declared: t.Declare) -> bool:
    return ZERO in (*declared.type.dimensions, *declared.type.sizes)


def pretend_use(*values: t.Expression) -> t.If:
    """A statement that Stan's optimiser must keep, and that the engine drops when it loads."""
    never = t.Binary(call("size", t.Container("{}", (ONE,))), ">", ONE)
    return t.If(never, block(t.Evaluate(call("print", *values))))


def parsed(functions: str) -> list[t.Function]:
    """On the first line, so that the user's lines keep their numbers."""
    return parse(f"functions {{ {' '.join(functions.split())} }}").functions


def measuring(kind: Kind, name: str) -> tuple[str, list[str]]:
    """Statements that put a variable's sizes in integers, and their names. Inside an empty array
    they are 0."""
    statements, sizes = list[str](), list[str]()
    inner = {"vector": ["rows"], "row_vector": ["cols"], "matrix": ["rows", "cols"]}
    for k, measure in enumerate(["size"] * kind.array_rank + inner.get(kind.name, [])):
        depth = min(k, kind.array_rank)
        size = f"{measure}({name}{f'[{chr(44).join([chr(49)] * depth)}]' * bool(depth)})"
        sizes.append(f"size{k}")
        statements.append(
            f"int size{k} = {f'size{depth - 1} > 0 ? {size} : 0' if depth else size};"
        )
    return " ".join(statements), sizes


def sized_text(kind: Kind, sizes: Sequence[str]) -> str:
    outer, inner = ", ".join(sizes[: kind.array_rank]), ", ".join(sizes[kind.array_rank :])
    return f"array[{outer}] " * bool(outer) + kind.name + f"[{inner}]" * bool(inner)


def with_body(own: t.Function, *statements: t.Statement) -> t.Function:
    return replace(own, body=block(*statements))


def with_functions(tree: t.Tree, added: Iterable[t.Function]) -> t.Tree:
    more = tuple(map(with_fresh_names, added))
    return tree.with_blocks({"functions": (*tree.functions, *more)}) if more else tree
