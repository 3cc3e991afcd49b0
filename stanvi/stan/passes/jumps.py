"""Replaces `break`, `continue` and early `return` by branches and flags.

The engine passes over some of these in silence. Afterwards a function has one `return`, as its
last statement, and a loop has none of the three. Only a function that is never inlined may return
at the end of each of its branches.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.passes.building import ONE, ZERO, assign, block, temporary, with_body
from stanvi.stan.passes.functions import run_by_solvers
from stanvi.stan.passes.naming import fresh

_FLAG = t.Type("int")


class _Exits(NamedTuple):
    """The flags that each kind of jump sets, at some place."""

    skip: str  # the rest of the innermost loop's body, or of the function, is not to be run
    on_break: tuple[str, ...] = ()
    on_return: tuple[str, ...] = ()
    result: str = ""


def without_jumps(tree: t.Tree) -> t.Tree:
    apart = run_by_solvers(tree)

    def section(own: t.Section) -> t.Section:
        if not any(t.found_in(t.Jump, own)):
            return own
        if own.title == "functions":
            body = t.with_children(own.body, lambda each: _function(each, each.name in apart))
            return replace(own, body=body)
        return replace(own, body=_without_idle_flags(_block(own.body, _Exits(""))))

    return t.with_children(tree, section)


def _function(function: t.Function, is_apart: bool) -> t.Function:
    assert function.body
    statements, is_void = function.body.statements, function.result.name == "void"
    returns = [own for own in t.found_in(t.Jump, function) if own.kind == "return"]
    if returns == list(statements[-1:]) or (is_void and not returns):
        body = _sequence(statements[: len(statements) - len(returns)], _Exits(""))
        return _without_idle_flags(with_body(function, *body, *returns))
    done, result = fresh("done"), fresh("result")
    body = [_flag(done), *_sequence(statements, _Exits(done, (), (done,), result))]
    body = list(_without_idle_flags(block(*body)).statements)
    if is_void:
        return with_body(function, *body)
    loops = (own for own in t.walk(function) if isinstance(own, t.For | t.While))
    if is_apart and done not in t.names_in(*body) and not any(map(_escapes, loops)):
        return with_body(function, *(_returning(own, result) for own in body))
    declared = temporary(Kind.of(function.result), result)
    return with_body(function, *declared, *body, t.Jump("return", t.Name(result)))


def _returning(statement: t.Statement, result: str) -> t.Statement:
    """With a `return` at the end of each branch, in place of a variable for the result."""

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Name(name), _, value) if name == result:
                return t.Jump("return", value, line=node.line)
        return node

    return t.rewritten(statement, rule)


def _block(body: t.Block, exits: _Exits) -> t.Block:
    return replace(body, statements=tuple(_sequence(body.statements, exits)))


def _sequence(statements: Sequence[t.Statement], exits: _Exits) -> list[t.Statement]:
    kept: list[t.Statement] = []
    for position, own in enumerate(statements):
        rest = tuple(statements[position + 1 :])
        if not rest or not _escapes(own):
            kept += _statement(own, exits)
        elif _always_escapes(own):
            return [*kept, *_statement(own, exits)]
        elif joined := _with_rest_inside(own, rest):
            return [*kept, *_statement(joined, exits)]
        else:
            return [*kept, *_statement(own, exits), _unless(exits.skip, _sequence(rest, exits))]
    return kept


def _with_rest_inside(own: t.Statement, rest: tuple[t.Statement, ...]) -> t.If | None:
    """Where one arm of a branch always jumps, what follows belongs to the other."""
    if not isinstance(own, t.If):
        return None
    otherwise = own.otherwise or block()
    if _always_escapes(own.then):
        return replace(own, otherwise=block(*otherwise.statements, *rest))
    if _always_escapes(otherwise):
        return replace(own, then=block(*own.then.statements, *rest))
    return None


def _statement(own: t.Statement, exits: _Exits) -> list[t.Statement]:
    match own:
        case t.Jump(kind, value):
            flags = {"continue": (exits.skip,), "break": exits.on_break}.get(kind, exits.on_return)
            result = [replace(assign(exits.result, value), line=own.line)] if value else []
            return [*result, *(assign(flag, ONE) for flag in dict.fromkeys(flags))]
        case t.Block():
            return [_block(own, exits)]
        case t.If(_, then, otherwise):
            return [
                replace(
                    own, then=_block(then, exits), otherwise=otherwise and _block(otherwise, exits)
                )
            ]
        case t.For() | t.While():
            return [_loop(own, exits)]
    return [own]


def _loop(loop: t.For | t.While, outer: _Exits) -> t.Statement:
    kinds, left = _escapes(loop.body), fresh("left")
    skip = fresh("skip") if "continue" in kinds else left
    exits = _Exits(skip, (skip, left), (skip, left, *outer.on_return), outer.result)
    body = [*[_flag(skip)] * (skip != left), *_sequence(loop.body.statements, exits)]
    if kinds <= {"continue"}:
        return replace(loop, body=block(*body))
    if isinstance(loop, t.While):
        condition = t.Binary(t.Unary("!", t.Name(left)), "&&", loop.condition)
        return block(_flag(left), replace(loop, condition=condition, body=block(*body)))
    return block(_flag(left), replace(loop, body=block(_unless(left, body))))


def _escapes(own: t.Node) -> set[str]:
    """The kinds of jump that may lead out of it."""
    if isinstance(own, t.Jump):
        return {own.kind}
    inner = [_escapes(child) for child in t.children(own) if isinstance(child, t.Statement)]
    kinds = set[str]().union(*inner)
    return kinds & {"return"} if isinstance(own, t.For | t.While) else kinds


def _always_escapes(own: t.Statement | None) -> bool:
    match own:
        case t.Block(statements):
            return any([_always_escapes(each) for each in statements])  # noqa: C419
        case t.If(_, then, otherwise):
            return _always_escapes(then) and _always_escapes(otherwise)
    return isinstance(own, t.Jump)


def _flag(name: str) -> t.Declare:
    return t.Declare(_FLAG, name, ZERO)


def _unless(flag: str, statements: list[t.Statement]) -> t.If:
    return t.If(t.Unary("!", t.Name(flag)), block(*statements))


def _without_idle_flags(node: t.AnyNode) -> t.AnyNode:
    conditions = [own.condition for own in t.walk(node) if isinstance(own, t.If | t.While)]
    flags = {own.name for own in t.found_in(t.Declare, node) if own.type is _FLAG}
    idle = flags - t.names_in(*conditions)

    def rule(own: t.Node) -> t.Node | list[t.Node]:
        match own:
            case t.Declare(name=name) | t.Assign(t.Name(name)) if name in idle:
                return []
        return own

    return t.rewritten(node, rule) if idle else node
