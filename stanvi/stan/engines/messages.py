"""What an engine says when it can't load a model, as a message that names the cause."""

import re
from collections.abc import Callable, Collection, Mapping
from textwrap import shorten
from typing import Any

import numpy as np

from stanvi.errors import StanVIError, listing
from stanvi.stan.inputs.values import Values, first_of, missing_variable
from stanvi.stan.language.program import Program

# BridgeStan passes on an exception's text, but not its type.
MISTAKE = re.compile(
    r"index (-?\d+ )?out of (range|bounds)|must match in size|must be the same size"
    r"|logical views|(width|row|column|dimension) mismatch|lengths disagree"
    r"|has (?:dimension|size) = \d+, expecting (?:dimension|size)"
)
TOO_DEEP = "it has a recursion that is very deep, or as deep as a parameter says"
# What the engine says, and the construct that it means. The first that is found applies.
_FEATURES = {
    r"(\w+_glm)_lp[dm]f: [\w ]+ does not match matrix rows": (
        r"it calls \1 with outcomes that are not one for each row of its matrix"
    ),
    r"(?:inlining|recursion) too deep": TOO_DEEP,
    r"nesting exceeds (\d+)": r"it has an expression or a chain of branches more than \1 deep",
    r"transform \| in: Stochastic": "it has a stochastic matrix as a parameter",
    r"Tuple|malformed sized declaration": "it has a tuple",
    r"[Cc]omplex": "it has complex numbers",
    r"integer function \w+__|comparison operand": "it needs an integer that a parameter decides",
    r"function \w+__": "it has an operator with operands of types that the engine lacks",
    r"(?:unsupported|runtime-control region:) (?:integer )?function (\w+)": r"it calls \1",
    r"(\w+) takes \d+ arguments and an op holds": r"it calls \1",
    r"slice needs": "it has a slice or a size that depends on a parameter",
    r"unknown int|(?:not|must be) known at compile|must be int data|unsupported int index": (
        "it has a size, an index or a count that can't be found as it loads"
    ),
    r"arms of different logical views": "the arms of a `c ? a : b` differ in size, or seem to",
    r"unsupported index|indexing this": "it has indices of a form that the engine lacks",
    r"too many registers": "it has a branch or a loop that is too large",
    r"data-only": "it gives a `data` argument a value that a parameter may decide",
}
_BEYOND = re.compile(r"^stanli compile:|^mir:|unsupported|not supported|must be int data")
_OF_THE_DATA = re.compile(r"MIR check|variable name=|unknown data|negative|extent")
_QUOTED = 120  # characters of a refused line, so that the message stays short
_STAGE = re.compile(r"stanli [\w ]+: ")
_BOUND = re.compile(r"(\w+) is \S+, but must be (greater|less) than or equal to (\S+)")


class UnsupportedProgramError(StanVIError):
    """The program is valid Stan, but beyond the embedded engine."""

    def __init__(
        self, reason: str, in_outputs: bool = False, find_line: Callable[[], int] = lambda: 0
    ) -> None:
        """`find_line` returns the construct's line, or 0. It may have to load the program again."""
        super().__init__(reason)
        self.in_outputs, self.find_line = in_outputs, find_line

    def located_in(self, program: Program) -> str:
        """The method returns the reason, with the line and its text if those can be found."""
        if not (line := self.find_line()):
            return str(self)
        place = program.place(line).removeprefix(f"{program.label}, ")
        text = shorten(
            " ".join(program.bare.split("\n")[line - 1 : line]), _QUOTED, placeholder=" ..."
        )
        return f"at {place}, {self} (`{text}`)"


def missing_feature(said: str, in_outputs: bool, of_the_data: Collection[str]) -> str | None:
    """The function returns what the embedded engine lacks, or None if the fault is the user's.

    `of_the_data` has the names that the data block declares. The engine's own words are never
    passed on, since they name variables that the user didn't write.
    """
    if unknown := re.search(r"unknown (?:int|variable):? (\w+)", said):
        if unknown[1] in of_the_data:
            return None
        if "unknown variable" in said:
            return "it reads a variable that has no value yet"
    for pattern, feature in _FEATURES.items():
        if found := re.search(pattern, said):
            return found.expand(feature)
    if MISTAKE.search(said):
        return None
    if _BEYOND.search(said) and (in_outputs or not _OF_THE_DATA.search(said)):
        return "it has a statement of a form that the engine lacks"
    return "its outputs are rejected at each point that the engine tries" if in_outputs else None


def explained(
    said: str, program: Program | None, data: Mapping[str, Any], given: Values
) -> StanVIError:
    """`data` is what the engine had, and `given` what the user gave."""
    said = program.locate(said) if program else said
    named = re.search(r"variable name=(\w+)|unknown (?:data )?variable:? (\w+)", said)
    if (name := named and (named[1] or named[2])) and name not in given.by_name:
        return missing_variable(_cause_of_absence(name, program, given), given)
    if shapes := re.search(r"dims declared=\((.*?)\); dims found=\((.*?)\)", said):
        return wrong_shape(given.source, str(name), *shapes.groups())
    for name in program.declared_in("data") if program else ():
        is_absent = name not in given.by_name and not np.size(data.get(name, ()))
        if is_absent and re.search(rf"\b{name}\b", said):
            return missing_variable(_cause_of_absence(name, program, given), given)
    said = _STAGE.sub("", said)
    if problem := _broken_bound(said, data) or (program and _bad_size(said, program, data)):
        return StanVIError(f"{given.source}: {problem}")
    if program and MISTAKE.search(said):
        return mistake(said, program.name)
    return StanVIError(f"{given.source}: {said}")


def mistake(said: str, name: str) -> StanVIError:
    """The function returns the error for a wrong index or size, in the engine's own words."""
    said = re.sub(r"(\w+)__: incompatible logical views", r"the sizes differ in \1", said)
    said = _STAGE.sub("", said.partition("; a function was called with")[0]).rstrip(". ")
    return StanVIError(
        f"{name} has an index or a size that is wrong, on which Stan would stop: {said}."
    )


def wrong_shape(source: str, name: str, *declared_and_found: str) -> StanVIError:
    wanted, found = (f"shape ({s})" if s else "a single number" for s in declared_and_found)
    return StanVIError(f"{source}: variable {name} should be {wanted}, but is {found}")


def declared_shape(program: Program, data: Mapping[str, Any], name: str) -> list[int | None]:
    """With None for a size that is more than a number or a name in the data."""
    sizes = [data.get(size, size) for size in program.declarations[name].sizes]
    return [int(size) if re.fullmatch(r"-?\d+", str(size)) else None for size in sizes]


def _broken_bound(said: str, data: Mapping[str, Any]) -> str | None:
    if not ((found := _BOUND.search(said)) and isinstance(data.get(found[1]), np.ndarray)):
        return None
    name, values, bound = found[1], data[found[1]], float(found[3].rstrip(".,"))
    side, bad = (
        ("least", ~(values >= bound)) if found[2] == "greater" else ("most", ~(values <= bound))
    )
    if not bad.any():
        return None
    others = f", and {bad.sum() - 1} more that are not" if bad.sum() > 1 else ""
    return f"variable {name} must be at {side} {bound:g}, but has {first_of(values, bad)}{others}"


def _bad_size(said: str, program: Program, data: Mapping[str, Any]) -> str | None:
    if not re.search("negative|extent", said):
        return None
    for name, own in program.declarations.items():
        least = int(bool(re.search("sum_to_zero|simplex|stochastic", own.type_name)))
        for place, size in enumerate(declared_shape(program, data, name)):
            if size is not None and size < least * (place >= own.array_rank):
                source = "" if own.sizes[place] == str(size) else f" ({own.sizes[place]})"
                return f"the {own.type_name} {name} can't have a size of {size}{source}"
    negative = [n for n, v in data.items() if np.ndim(v) == 0 and re.fullmatch(r"-\d+", str(v))]
    return f"{said} (negative: {listing(negative)})" if negative else None


def _cause_of_absence(name: str, program: Program | None, given: Values) -> str:
    """A table's sizes follow from its columns, so a size is missing because its column is."""
    declared = program.declared_in("data") if program and given.is_table else {}
    return next((column for column in declared if name in declared[column].sizes), name)
