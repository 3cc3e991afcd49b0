"""The variables that a Stan program declares. BridgeStan gives neither their types nor its data's.

This reads only enough of the language for that, and leaves every error to Stan's own parser.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")

_COMMENT_OR_STRING = re.compile(r'(?s)//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"')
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
    rank: int  # the array's dimensions and those of what it holds


def blank_comments(code: str) -> str:
    """Comments and strings become spaces, so every position stays what it was."""
    return _COMMENT_OR_STRING.sub(lambda match: re.sub(r"[^\n]", " ", match[0]), code)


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
    words, array_rank = [token for token, _ in statement], 0
    if words[:2] == ["array", "["]:
        array_rank = 1 + sum(token == "," for token, _ in _outermost(statement[1][1]))
        words = words[2:]
    if len(words) < 2 or not _TYPE.fullmatch(words[0]):
        return {}
    kind = next((k for k in ("int", "complex", "tuple") if words[0].startswith(k)), "real")
    rest = words[words.index(">") + 1 :] if words[1] == "<" and ">" in words else words[1:]
    rest = [",", *(word for word in rest if word not in "[(")]
    names = [name for before, name in zip(rest, rest[1:], strict=False) if before == ","]
    inner = 0 if words[0] in ("int", "real", "complex", "tuple") else 1
    inner += "matrix" in words[0] or "cholesky" in words[0]
    return dict.fromkeys(names, Declaration(block, kind, array_rank, array_rank + inner))
