"""Puts each row's cells under their headings, where their numbers differ."""

import re
from itertools import pairwise

from stanvi.errors import StanVIError, warn
from stanvi.stan.inputs.cells import Row, decimal_marks, is_number
from stanvi.stan.inputs.sheets import Sheet

_QUOTES = '"', "'"
_THOUSANDS = re.compile(r"[-+−]?\d{1,3},\d{3}(\.\d+)?")
_DECIMAL = re.compile(r"[-+−]?\d+,\d+([eE][-+]?\d+)?")
_COUNTER = re.compile(r"(?i)id$|^(n[or]?|i|t|row|index|obs|subject|time|day)\W*$")


def aligned(header: Row, body: list[Row], sheet: Sheet) -> tuple[list[str], list[Row]]:
    """The headings, with an empty one over row names, and rows that have a cell under each."""
    names = header.cells
    if any(any(row.cells[len(names) :]) for row in body):
        if len(names) == 1 and all(is_number(row.text) or len(row.cells) == 1 for row in body):
            return _as_one_column(header, body, sheet)
        if _has_row_names(header, body, sheet):
            names = ["", *names]
    elif _may_hide_row_names(names, body):
        warn(
            f"{sheet.source}, line {body[0].line}: every row ends in a spare delimiter, and "
            f"{names[0]} is read as 1, 2, 3. If those are row names, give them a heading."
        )
    needed = max(position for position, name in enumerate(names) if name) + 1
    for row in body:
        if len(row.cells) < needed or any(row.cells[len(names) :]):
            is_long = len(row.cells) > needed and sheet.delimiter == ","
            split = list(_split_numbers(row, decimals=True).values()) if is_long else []
            raise StanVIError(
                f"{sheet.source}, line {row.line}: {len(row.cells)} cells under {len(names)} "
                "headings" + (f". If {split[-1]} is one number, put it in quotes" if split else "")
            )
    return names, body


def _as_one_column(header: Row, body: list[Row], sheet: Sheet) -> tuple[list[str], list[Row]]:
    """The delimiter lies within the numbers, unless what comes before it counts the rows."""
    if not _counts_rows(body) or header.text.startswith(_QUOTES):
        return header.cells, [r._replace(cells=[r.text]) if r.cells[1:] else r for r in body]
    doubt = (
        f"{sheet.source}, line {body[0].line}: {body[0].text} may be one number, with a decimal or "
        "thousands separator, or a row name and a number"
    )
    if sheet.delimiter != " " or any(len(row.cells) > 2 for row in body):
        raise StanVIError(
            f"{doubt}. Write the numbers with a decimal point and no separator, or give the row "
            "names a heading"
        )
    warn(f"{doubt}. It is read as the second, which is how R writes a table.")
    return ["", *header.cells], body


def _has_row_names(header: Row, body: list[Row], sheet: Sheet) -> bool:
    """R's `write.table` gives them no heading. They are all different, and quoted as it is."""
    labels = [row.cells[0] for row in body]
    if len(set(labels)) < len(body) or {len(row.cells) for row in body} != {len(header.cells) + 1}:
        return False
    if header.text.startswith(_QUOTES):
        return all(row.text.startswith(_QUOTES) for row in body)
    where = f"{sheet.source}, line {body[0].line}"
    if sheet.delimiter == ",":
        decimals = "." not in decimal_marks(cell for row in body for cell in row.cells)
        splits = [_split_numbers(row, decimals) for row in body]
        if shared := set(splits[0]).intersection(*splits):
            raise StanVIError(
                f"{where}: {len(body[0].cells)} cells under {len(header.cells)} headings. Either a "
                f"comma lies within a number, such as {splits[0][max(shared)]}, or the "
                "first cell is a row name. Put such numbers in quotes, or give the row names a "
                "heading"
            )
    if all(map(is_number, labels)) and not _counts_rows(body):
        # R numbers its rows, and marks the repeats of row 3 as 3.1 and 3.2.
        if not {label.partition(".")[0] for label in labels} <= set(filter(str.isdecimal, labels)):
            return False
        warn(
            f"{where}: the rows have one cell more than the header, and the first was taken for "
            "a row name. If it is data, give every column a heading."
        )
    return True


def _may_hide_row_names(names: list[str], body: list[Row]) -> bool:
    """Row names and an empty last column look like a delimiter at the end of each row."""
    is_longer = {len(row.cells) for row in body} == {len(names) + 1}
    return is_longer and bool(names[0]) and not _COUNTER.search(names[0]) and _counts_rows(body)


def _counts_rows(body: list[Row]) -> bool:
    return all(len(row.cells) > 1 and row.cells[0] == str(n) for n, row in enumerate(body, 1))


def _split_numbers(row: Row, decimals: bool) -> dict[int, str]:
    """Neighbouring cells that could be one number, by their position."""
    return {
        position: pair
        for position, pair in enumerate(map(",".join, pairwise(row.cells)))
        if pair in row.text
        and (_THOUSANDS.fullmatch(pair) or (decimals and _DECIMAL.fullmatch(pair)))
    }
