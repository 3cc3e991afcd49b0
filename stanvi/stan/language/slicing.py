"""A program with only those generated quantities that some variables need."""

import re
from collections.abc import Collection
from dataclasses import replace

from stanvi.stan.language.declarations import declared_by
from stanvi.stan.language.program import Program
from stanvi.stan.language.syntax import NAME, blanked, statements

_ASSIGNED = re.compile(r"(\w+|\))(?:\.\d+)*\s*(?:[-+*/]|\.[*/])?=(?!=)")


def keeping(program: Program, variables: Collection[str]) -> Program:
    """The block's other statements are blanked, so the lines keep their numbers."""
    if not (block := program.blocks.get("generated quantities")):
        return program
    spans = list(statements(program.bare, block))
    texts = {place: program.bare[span] for place, span in enumerate(spans)}
    dropped = {place: _written(text) for place, text in texts.items()}
    quantities = set(program.declared_in("generated quantities"))
    needed = quantities.intersection(variables)
    while kept := [place for place, written in dropped.items() if written & needed]:
        for place in kept:
            del dropped[place]
            needed |= quantities.intersection(NAME.findall(texts[place]))
    code = program.code
    for span in (spans[place] for place in dropped):
        code = code[: span.start] + blanked(code[span]) + code[span.stop :]
    return replace(program, code=code)


def _written(statement: str) -> set[str]:
    """The names that it declares or assigns to, and perhaps a few more."""
    declared, count = set(declared_by(statement)), 1
    while count:
        statement, count = re.subn(r"\[[^\[\]]*\]", "", statement)
    assigned = set(_ASSIGNED.findall(statement))
    return declared | (set(NAME.findall(statement)) if ")" in assigned else assigned)
