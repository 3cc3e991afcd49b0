"""The variables that a Stan program declares. BridgeStan gives neither their types nor its data's.

This reads only enough of the language for that, and leaves every error to Stan's own parser.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from stanvi.stan.language.syntax import blank_comments

OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")

_TOKEN = re.compile(r"[A-Za-z_]\w*|\d[\w.]*|\S")
_TYPE = re.compile(
    r"int|real|tuple|(complex|complex_)?(vector|row_vector|matrix)?|(positive_)?ordered|simplex"
    r"|(unit|sum_to_zero)_(vector|matrix)|cholesky_factor_(corr|cov)"
    r"|(corr|cov|row_stochastic|column_stochastic)_matrix"
)


class Declaration(NamedTuple):
    block: str
    kind: str  # "int", "real", "complex" or "tuple"
    array_rank: int
    sizes: tuple[str, ...]  # expressions: the array's, then those of what it holds
    type_name: str  # as it is written, such as "simplex"

    @property
    def rank(self) -> int:
        return len(self.sizes)


def read_declarations(code: str) -> dict[str, Declaration]:
    found: dict[str, Declaration] = {}
    title: list[str] = []
    for token, inside in _outermost(_TOKEN.findall(blank_comments(code))):
        if token != "{":
            title.append(token)
            continue
        block, title = " ".join(title), []
        if block == "data" or block in OUTPUT_BLOCKS:
            for statement in _statements(inside):
                found |= _declared(block, statement)
    return found


def declared_by(statement: str) -> dict[str, Declaration]:
    """Nothing, unless this one statement is a declaration."""
    return _declared("", next(_statements([*_TOKEN.findall(statement), ";"])))


def _outermost(tokens: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each token outside all brackets; an opening bracket comes with what it encloses."""
    depth = start = 0
    for position, token in enumerate(tokens):
        if token in "([{":
            start = start if depth else position
            depth += 1
        elif token in ")]}":
            depth -= 1
            if depth == 0:
                yield tokens[start], tokens[start + 1 : position]
        elif depth == 0:
            yield token, []


def _statements(tokens: list[str]) -> Iterator[list[tuple[str, list[str]]]]:
    statement: list[tuple[str, list[str]]] = []
    for item in _outermost(tokens):
        declaring = statement and (statement[0][0] == "array" or _TYPE.fullmatch(statement[0][0]))
        if item[0] == ";" or (item[0] == "{" and not declaring):
            yield statement
            statement = []
        else:
            statement.append(item)


def _declared(block: str, statement: list[tuple[str, list[str]]]) -> dict[str, Declaration]:
    outer: list[str] = []
    if [token for token, _ in statement[:2]] == ["array", "["]:
        outer, statement = _expressions(statement[1][1]), statement[2:]
    words = [token for token, _ in statement]
    if len(words) < 2 or not _TYPE.fullmatch(words[0]):
        return {}
    rest = statement[words.index(">") + 1 if words[1] == "<" and ">" in words else 1 :]
    inner = _expressions(rest[0][1]) if rest and rest[0][0] == "[" else []
    if len(inner) == 1 and ("matrix" in words[0] or "cholesky" in words[0]):
        inner *= 2
    kind = next((k for k in ("int", "complex", "tuple") if words[0].startswith(k)), "real")
    after = [",", *(token for token, _ in rest if token not in "[(")]
    names = [name for before, name in pairwise(after) if before == ","]
    return dict.fromkeys(names, Declaration(block, kind, len(outer), (*outer, *inner), words[0]))


def _expressions(tokens: list[str]) -> list[str]:
    closing = {"(": ")", "[": "]", "{": "}"}
    parts = [
        "\0" if token == "," else token + "".join(inside) + closing.get(token, "")
        for token, inside in _outermost(tokens)
    ]
    return "".join(parts).split("\0")
