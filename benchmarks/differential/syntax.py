"""Stan's grammar as lark reads it, the derivation of a program, and stanc's word on a type."""

import re
from collections.abc import Iterator
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple

from lark import Lark, Token
from lark.grammar import Rule

from stanvi.stan.language.stanc import APART, objection

_TYPE_IN_MESSAGE = re.compile(r"non-tuple type\. Expression has type (.*)\.$")


class Production(NamedTuple):
    """One alternative of one rule, after lark has spelled out the options and repetitions."""

    rule: str
    symbols: tuple[str, ...]  # a fixed word or sign is in quotes
    alias: str

    def __str__(self) -> str:
        return " ".join([f"{self.rule}:", *self.symbols])

    @property
    def words(self) -> list[str]:
        return [symbol[1:-1] for symbol in self.symbols if symbol.startswith('"')]


class Derivation(NamedTuple):
    """A use of a production, which covers the text from `start` to `end`."""

    production: Production
    parts: list["Derivation"]
    tokens: list[Token]
    start: int | None  # None if it covers no text
    end: int | None

    def walk(self) -> Iterator["Derivation"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.parts)


@cache
def productions() -> list[Production]:
    return [_production(_parser(), rule) for rule in _parser().rules]


def signs(*, rule: str = "", alias: str = "") -> list[str]:
    """The function returns the word or sign of each production that has this rule or alias."""
    chosen = (each for each in productions() if each.rule == rule or each.alias == alias != "")
    return [each.words[0] for each in chosen]


def derived(code: str) -> Derivation:
    return _parser().parse(code)


def type_at(before: str, expression: str, after: str) -> str | None:
    """The function returns the type of a postfix expression in a program, or None if it has none.

    stanc names the type when it refuses to take a tuple's member of it.
    """
    said = objection(f"{before}{APART}{expression}.99{APART}{after}")
    if "Only indices between" in said:
        return "tuple"
    found = _TYPE_IN_MESSAGE.search(" ".join(said.split()))
    return found and found[1]


@cache
def _parser() -> Lark:
    """The function returns a parser whose every reduction leaves a `Derivation`."""
    grammar = (files("stanvi.stan.language") / "grammar.lark").read_text("utf-8")
    parser = Lark(grammar, parser="lalr")
    callbacks = parser.parse_interactive("").parser_state.parse_conf.callbacks
    callbacks.update({rule: partial(_reduced, _production(parser, rule)) for rule in parser.rules})
    return parser


def _production(parser: Lark, rule: Rule) -> Production:
    def spelled(name: str) -> str:
        pattern = parser.get_terminal(name).pattern
        return f'"{pattern.value}"' if pattern.type == "str" else name

    def unnumbered(name: str) -> str:
        return re.sub(r"(_star|_plus)_\d+$", r"\1", str(name))

    symbols = (spelled(s.name) if s.is_term else unnumbered(s.name) for s in rule.expansion)
    return Production(unnumbered(rule.origin.name), tuple(symbols), str(rule.alias or ""))


def _reduced(production: Production, children: list[Derivation | Token]) -> Derivation:
    if len(children) == 1 and isinstance(only := children[0], Derivation):  # as most are
        return Derivation(production, children, [], only.start, only.end)
    spans = [
        (child.start_pos, child.end_pos) if isinstance(child, Token) else (child.start, child.end)
        for child in children
    ]
    spans = [span for span in spans if span[0] is not None] or [(None, None)]
    parts = [child for child in children if not isinstance(child, Token)]
    tokens = [child for child in children if isinstance(child, Token)]
    return Derivation(production, parts, tokens, spans[0][0], spans[-1][1])
