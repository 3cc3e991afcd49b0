"""What a table's cell holds: a word, a number under either decimal mark, or nothing."""

import re
from collections.abc import Iterable
from typing import NamedTuple

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?"}
LOGICAL = "true", "false"
_DRESS = re.compile(r"[\s,%$€£()'’−]")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>[{thousands} '’])\d{{3}}((?P=separator)\d{{3}})*"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(({digits})(e[-+−]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str = ""  # as a text file has it, with its quotes

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def number(cell: str, mark: str) -> float | None:
    """Its value if `mark` is the decimal mark, or None if it is no number then."""
    if not (found := _NUMBER[mark].fullmatch(cell)):
        return None
    if found["separator"]:
        cell = cell.replace(found["separator"], "")
    return float(cell.replace(mark, ".").replace("−", "-"))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_amount(cell: str) -> bool:
    """A number, perhaps with a currency or a per cent sign."""
    return is_number(cell) or is_number(_DRESS.sub("", cell))


def is_value(cell: str) -> bool:
    """As against a name, a label or a note."""
    return is_amount(cell) or cell.lower() in MISSING or cell.lower() in LOGICAL


def holds_numbers(cells: Iterable[str]) -> bool:
    return any(map(is_number, cells))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that these cells prove. 1,234 may be a thousand, but 0,5 and 1,23 are not."""
    return {
        mark
        for cell in cells
        for mark, other in ((".", ","), (",", "."))
        if mark in cell and _NUMBER[mark].fullmatch(cell) and not _NUMBER[other].fullmatch(cell)
    }
