"""Finds a table's header and rows among the titles, comments and notes around them."""

import re
from collections import Counter
from itertools import pairwise

from stanvi.errors import StanVIError, listing, warn
from stanvi.stan.inputs.cells import Row, holds_numbers, is_number, is_value
from stanvi.stan.inputs.sheets import Sheet
from stanvi.support.text import is_comment

_ROWS_SAMPLED = 200
_CAPTION = re.compile(r"[^\W\d][^:]*:( |$)")  # as in "Source: a survey"


def header_and_body(sheet: Sheet, fewest_columns: int) -> tuple[Row, list[Row]]:
    rows = _without_comments(sheet.rows, sheet.source)
    top = _header_position(rows[:_ROWS_SAMPLED], fewest_columns) if rows else 0
    body = rows[top + 1 :] and _without_notes(rows[top], rows[top + 1 :], sheet.source)
    if not body or len(rows[top].filled) < fewest_columns:
        width = " of at least two columns" * (fewest_columns > 1)
        raise StanVIError(f"{sheet.source} needs a header and rows{width}")
    header = rows[top]
    _check_names(header.filled, f"{sheet.source}, line {header.line}")
    above = rows[top - 1]
    # Where any names will do, nothing else would show that a row of units was taken for them.
    if fewest_columns > 1 and above.line == header.line - 1 and _size(above) == _size(header):
        warn(f"{sheet.source}: line {above.line} was taken for a title, and the next for names.")
    return header, body


def _without_comments(rows: list[Row], source: str) -> list[Row]:
    """A line that begins with # is still a header, or a row with a label, if it has their form."""
    plain = [row for row in rows if not is_comment(row.cells[0])]
    wide = [row for row in plain if len(row.filled) > 1] if len(plain) < len(rows) else []
    if not wide:
        return plain
    first, width = wide[0], len(wide[-1].cells)
    full = [row for row in rows if is_comment(row.cells[0]) and len(row.cells) == width]
    above = [row for row in full if row.line < first.line and not holds_numbers(row.cells[1:])]
    header = above[-1:] if holds_numbers(first.cells[1:]) else []
    top = (header[0] if header else first).line
    body = [row for row in full if row.line > top and holds_numbers(row.cells[1:])]
    if body and holds_numbers(row.cells[0] for row in wide if row.line > top):
        warn(f"{source}: line {listing(row.line for row in body)} begins with #, and is left out.")
        body = []
    return sorted(plain + header + body)


def _header_position(rows: list[Row], fewest_columns: int) -> int:
    """The likeliest of the rows down to the first that is as full of values as most are."""
    shapes = [(sum(map(is_value, row.filled)), len(row.filled)) for row in rows]
    data = {
        i: shape for i, shape in enumerate(shapes) if shape[0] and not _is_title(rows[i : i + 2])
    }
    if not data:
        return next((i for i, row in enumerate(rows) if len(row.filled) >= fewest_columns), 0)
    tally = Counter(data.values())
    values, width = max(tally, key=lambda shape: (tally[shape], shape))
    first = next(i for i, shape in data.items() if shape[0] >= values and shape[1] >= width)
    best = 0
    for position in range(1, first + 1):
        row, upper = rows[position], rows[best]
        if not shapes[position][0]:
            is_better = _are_better_names(row, upper, rows[first])
        elif len(upper.filled) < fewest_columns:
            is_better = True
        else:
            is_title = len(upper.filled) == 1 < width - 1 or not _share_of_names(upper)
            is_narrower = _size(upper) < len(row.filled)
            is_better = is_title and is_narrower and _stands_out(row, rows[position + 1 :])
        best = position if is_better else best
    return best


def _are_better_names(row: Row, upper: Row, data: Row) -> bool:
    """Whether a row of words is the header rather than the one above it, which is then a title."""
    width = max(position for position, cell in enumerate(data.cells) if cell) + 1
    if _size(upper) < min(_size(row), width):
        return True
    if _size(row) == _size(upper) == 1:
        return _share_of_names(row) >= _share_of_names(upper)
    lacks_only_row_names = _size(row) == len(row.cells) == len(data.cells) - 1
    if _size(row) < min(_size(upper), width) and not lacks_only_row_names:
        return False
    return (
        row.line > upper.line + 1
        or _size(upper) > width
        or _share_of_names(row) > _share_of_names(upper)
        or (", " in upper.text and ", " not in row.text)
        or upper.text.split() == upper.cells  # where spaces divide cells, they divide a title too
    )


def _stands_out(row: Row, below: list[Row]) -> bool:
    """Whether a row with numbers in it is unlike the next, as a header with years is."""
    return bool(below) and (
        _count_words(row) > _count_words(below[0]) or (_has_years(row) and not _has_years(below[0]))
    )


def _count_words(row: Row) -> int:
    return sum(not is_value(cell) for cell in row.cells)


def _has_years(row: Row) -> bool:
    numbers = [cell for cell in row.cells if is_number(cell)]
    return len(numbers) > 1 and all(re.fullmatch(r"(1[89]|20)\d\d", cell) for cell in numbers)


def _size(row: Row) -> int:
    """How many columns it could name. Those before its first cell may need no name."""
    return len(row.filled) + row.cells.index(row.filled[0])


def _share_of_names(row: Row) -> float:
    return sum(cell.replace(".", "_").isidentifier() for cell in row.filled) / len(row.filled)


def _is_title(row_and_next: list[Row]) -> bool:
    """Though it holds a number, as "Year:,2024" does, or "Trial data, 2024" above the names."""
    row, *below = row_and_next
    if _CAPTION.match(row.filled[0]) and len(row.filled) <= 3:
        return True
    is_above_names = any(not any(map(is_value, lower.filled)) for lower in below)
    return is_above_names and not is_value(row.filled[0]) and " " in (row.text or row.filled[0])


def _without_notes(header: Row, body: list[Row], source: str) -> list[Row]:
    """A note is left out in silence only if it can't be a row whose values are missing."""
    end = len(body)
    while end > 1 and _may_be_note(body[end - 1], header, body[0]):
        end -= 1
    rows, gaps = body[:end], {b.line for a, b in pairwise(body) if b.line > a.line + 1}
    if end == len(body):
        return rows
    is_set_apart = min(gaps, default=0) == body[end].line
    longest = max(len(row.cells[0].split()) for row in rows)
    for row in body[end:]:
        is_prose = _CAPTION.match(row.filled[0]) or len(" ".join(row.cells).split()) > longest + 1
        if holds_numbers(row.cells) or not (is_set_apart or is_prose):
            warn(
                f"{source}, line {row.line}: the row {row.filled[0][:40]!r} was taken for a note, "
                "and is left out. If it is data, fill in its cells."
            )
    return rows


def _may_be_note(row: Row, header: Row, first: Row) -> bool:
    is_sentence = ", " in row.text and ", " not in first.text
    if _CAPTION.match(row.filled[0]) and not any(map(_CAPTION.match, first.filled)):
        # A label may hold a colon too, as "Alien: Covenant" does.
        is_like_a_row = len(row.cells) == len(first.cells) and any(map(is_value, row.filled))
        return is_sentence or row.filled[0].endswith(":") or not is_like_a_row
    if any(map(is_value, row.filled)):
        return False
    if len(header.filled) == 1:  # where "n.d." or "< 5" is a value, to be refused by its line
        return len(re.findall(r"[^\W\d]{2,}", " ".join(row.cells))) > 1
    is_one_cell = len(row.filled) == 1 and row.cells.index(row.filled[0]) < _size(header) - 1
    return is_one_cell or is_sentence or len(row.cells) < len(header.filled)


def _check_names(names: list[str], where: str) -> None:
    """Numbers are names only if they count evenly upwards, as years do."""
    if all(map(is_number, names)):
        is_whole = "".join(names).isdecimal() and max(map(len, names)) < 20
        steps = {int(b) - int(a) for a, b in pairwise(names)} if is_whole else {0}
        if len(steps) > 1 or min(steps, default=0) <= 0:
            raise StanVIError(f"{where}: expected column names, but found numbers")
        warn(
            f"{where}: {listing(names)} were taken for column names. If they are data, add a "
            "header."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise StanVIError(f"{where}: the heading {listing(repeated)} is repeated")
