"""Positions in a Stan program's text: its blocks, statements and brackets.

All but `blank_comments` take text that has been through it, and that Stan's parser has accepted.
"""

import re
from collections.abc import Iterator

_COMMENT_OR_STRING = re.compile(r'(?s)//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"')
_BRACKET_OR_COMMA = re.compile(r"[(\[{}\]),|]")
_HEADER = re.compile(r"\s*(?:(for|while|if|profile)\s*\(|\{)")
_ELSE = re.compile(r"\s*else\b")
NAME = re.compile(r"\b[A-Za-z]\w*")


def blank_comments(code: str) -> str:
    """Comments and strings become spaces, so every position stays what it was."""
    return _COMMENT_OR_STRING.sub(lambda match: blanked(match[0]), code)


def blanked(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def closing(bare: str, opening: int) -> int:
    """The position of the bracket that matches the one at `opening`."""
    parts = arguments(bare, opening)
    return parts[-1].stop


def arguments(bare: str, opening: int) -> list[slice]:
    """What the commas, or a density's bar, divide within the bracket at `opening`."""
    depth, start, parts = 0, opening + 1, []
    for match in _BRACKET_OR_COMMA.finditer(bare, opening):
        mark, at = match[0], match.start()
        depth += (mark in "([{") - (mark in ")]}")
        if depth == 0 or (depth == 1 and mark in ",|" and "||" not in bare[at - 1 : at + 2]):
            parts.append(slice(start, at))
            start = at + 1
        if depth == 0:
            return parts
    return [*parts, slice(start, len(bare))]


def blocks(bare: str) -> dict[str, slice]:
    """The inside of each block, by its title."""
    found, position = {}, 0
    while (opening := bare.find("{", position)) >= 0:
        end = closing(bare, opening)
        found[" ".join(bare[position:opening].split())] = slice(opening + 1, end)
        position = end + 1
    return found


def statements(bare: str, block: slice) -> Iterator[slice]:
    """The outermost ones. A loop or a branch comes with all that is in it."""
    start = block.start
    while bare[start : block.stop].strip():
        yield slice(start, start := _statement_end(bare, start))


def simple_statements(bare: str, block: slice) -> Iterator[slice]:
    """Those that hold no other, at any depth, and without their semicolons."""
    position = block.start
    while (end := bare.find(";", position, block.stop)) >= 0:
        if skipped := _ELSE.match(bare, position) or re.compile(r"\s*\}").match(bare, position):
            position = skipped.end()
        elif header := _HEADER.match(bare, position):
            position = closing(bare, header.end() - 1) + 1 if header[1] else header.end()
        else:
            yield slice(position, end)
            position = end + 1


def line_of(code: str, position: int) -> int:
    return code.count("\n", 0, position) + 1


def _statement_end(bare: str, start: int) -> int:
    if not (header := _HEADER.match(bare, start)):
        return bare.find(";", start) + 1 or len(bare)
    end = closing(bare, header.end() - 1) + 1
    if header[1]:
        end = _statement_end(bare, end)
    otherwise = _ELSE.match(bare, end) if header[1] == "if" else None
    return _statement_end(bare, otherwise.end()) if otherwise else end
