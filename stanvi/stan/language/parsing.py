"""From a Stan program's text to its syntax tree."""

from dataclasses import replace
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from stanvi.stan.language import tree as t
from stanvi.support.cache import cache_folder


class ParseError(Exception):
    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.line = line


@lru_cache(maxsize=8)
def parse(code: str) -> t.Tree:
    from lark import UnexpectedInput

    try:
        return _parser().parse(code)
    except UnexpectedInput as error:
        raise ParseError(error.line) from None


@cache
def _parser() -> Any:
    from lark import Lark

    try:  # working out the parser's tables takes longer than a small fit
        tables: str | bool = str(cache_folder() / "stan-grammar")
    except OSError:
        tables = False
    grammar = (files(__package__) / "grammar.lark").read_text("utf-8")
    return Lark(grammar, parser="lalr", transformer=_Builder(), cache=tables)


def _block(items: list[Any], line: int = 0, profile: str | None = None) -> t.Block:
    """A declaration of several names comes as a list, and so does an empty statement."""
    flat = (each for item in items for each in (item if isinstance(item, list) else [item]))
    return t.Block(tuple(flat), profile, line=line)


def _body(statement: Any) -> t.Block:
    is_block = isinstance(statement, t.Block) and not statement.profile
    return statement if is_block else _block([statement])


def _present(items: list[Any]) -> tuple[Any, ...]:
    return tuple(item for item in items if isinstance(item, t.Node))


class _Builder:
    """A method for each rule of the grammar, which makes a node of the rule's parts."""

    def start(self, parts: list[Any]) -> t.Tree:
        return t.Tree(tuple(parts))

    def functions(self, parts: list[Any]) -> t.Section:
        return t.Section("functions", _block(parts))

    def program_block(self, parts: list[Any]) -> t.Section:
        words, *items = parts
        return t.Section(" ".join(words), _block(items), line=words[0].line)

    def title(self, parts: list[Any]) -> list[Any]:
        return parts

    def function(self, parts: list[Any]) -> t.Function:
        result, name, *parameters, body = parts
        defined = None if isinstance(body, list) else _body(body)
        return t.Function(result, str(name), _present(parameters), defined, line=name.line)

    def parameter(self, parts: list[Any]) -> t.Declare:
        return t.Declare(parts[0], str(parts[1]))

    def qualified(self, parts: list[Any]) -> t.Type:
        return replace(parts[1], is_data=bool(parts[0]))

    def unsized_array(self, parts: list[Any]) -> t.Type:
        return replace(parts[1], dimensions=parts[0] + parts[1].dimensions)

    def unsized_plain(self, parts: list[Any]) -> t.Type:
        return t.Type(parts[0], dimensions=parts[1] or (), is_outdated=bool(parts[1]))

    def rank(self, parts: list[Any]) -> tuple[None, ...]:
        return (None,) * (len(parts) - 1)

    def declaration(self, parts: list[Any]) -> list[t.Declare]:
        kind, *declared = parts
        return [
            t.Declare(
                replace(kind, dimensions=sizes + kind.dimensions, is_outdated=True)
                if sizes
                else kind,
                str(name),
                value,
                line=name.line,
            )
            for name, sizes, value in declared
        ]

    def plain_type(self, parts: list[Any]) -> t.Type:
        return t.Type(parts[0], parts[2] or (), constraints=parts[1] or ())

    def tuple_type(self, parts: list[Any]) -> t.Type:
        return t.Type("tuple", members=tuple(parts))

    def sizes(self, parts: list[Any]) -> tuple[Any, ...]:
        return tuple(parts)

    def constraint(self, parts: list[Any]) -> t.Constraint:
        return t.Constraint(str(parts[0]), parts[1])

    def type_name(self, parts: list[Any]) -> str:
        return str(parts[0])

    array, unsized_tuple, assigning = unsized_array, tuple_type, type_name
    declared = constraints = sizes

    def assignment(self, parts: list[Any]) -> t.Assign:
        line = next((node.line for node in t.walk(parts[0]) if node.line), 0)
        return t.Assign(*parts, line=line)

    def tilde(self, parts: list[Any]) -> t.Tilde:
        variate, tilde, name, arguments, truncation = parts
        return t.Tilde(str(name), _present([variate, *arguments]), truncation, line=tilde.line)

    def truncation(self, parts: list[Any]) -> t.Range:
        if parts[0] != "T":
            raise ParseError(parts[0].line)
        return t.Range(*parts[1:])

    def call_statement(self, parts: list[Any]) -> t.Evaluate:
        return t.Evaluate(parts[0], line=parts[0].line)

    def branch(self, parts: list[Any]) -> t.If:
        word, condition, then, otherwise = parts
        return t.If(condition, _body(then), _body(otherwise) if otherwise else None, line=word.line)

    def while_loop(self, parts: list[Any]) -> t.While:
        return t.While(parts[1], _body(parts[2]), line=parts[0].line)

    def for_loop(self, parts: list[Any]) -> t.For:
        return t.For(str(parts[1]), parts[2], _body(parts[3]), line=parts[0].line)

    def block(self, parts: list[Any]) -> t.Block:
        return _block(parts[1:], parts[0].line)

    def profile(self, parts: list[Any]) -> t.Block:
        return _block(parts[2:], parts[0].line, str(parts[0]))

    def jump(self, parts: list[Any]) -> t.Jump:
        return t.Jump(str(parts[0]), *parts[1:], line=parts[0].line)

    return_statement = jump

    def skip(self, parts: list[Any]) -> list[t.Statement]:
        return []

    def conditional(self, parts: list[Any]) -> t.Conditional:
        return t.Conditional(*parts)

    def binary(self, parts: list[Any]) -> t.Binary:
        return t.Binary(parts[0], str(parts[1]), parts[2])

    def unary(self, parts: list[Any]) -> t.Unary:
        return t.Unary(str(parts[0]), parts[1])

    def transpose(self, parts: list[Any]) -> t.Unary:
        return t.Unary("'", parts[0])

    def indexed(self, parts: list[Any]) -> t.Indexed:
        return t.Indexed(parts[0], tuple(parts[1:]))

    def projection(self, parts: list[Any]) -> t.Projection:
        return t.Projection(parts[0], str(parts[1]))

    def name(self, parts: list[Any]) -> t.Name:
        return t.Name(str(parts[0]), line=parts[0].line)

    def literal(self, parts: list[Any]) -> t.Literal:
        return t.Literal(str(parts[0]))

    def tuple_expression(self, parts: list[Any]) -> t.Container:
        return t.Container("()", _present(parts))

    def row(self, parts: list[Any]) -> t.Container:
        return t.Container("[]", _present(parts))

    def array_expression(self, parts: list[Any]) -> t.Container:
        return t.Container("{}", _present(parts))

    def call(self, parts: list[Any]) -> t.Call:
        return t.Call(str(parts[0]), _present(parts[1]), line=parts[0].line)

    def arguments(self, parts: list[Any]) -> list[Any]:
        return parts

    def range(self, parts: list[Any]) -> t.Range:
        return t.Range(*parts)

    everything = range
