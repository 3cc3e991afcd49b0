"""The rows of a CSV or Excel file, before anything is known of what they mean."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from stanvi.errors import StanVIError, listing, warn
from stanvi.stan.inputs.cells import Row, holds_numbers
from stanvi.support.text import WESTERN, File, text_and_encoding

EXCEL_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LINES_SNIFFED = 200
_NOT_DIVIDING = re.compile(r"(?<=\d),(?=\d)|[,;](?= [^\W\d])|:,")  # in numbers and in prose


class Sheet(NamedTuple):
    rows: list[Row]  # without the empty ones
    delimiter: str | None  # None for Excel
    source: str
    empty_cells: Sequence[int] = ()  # the lines such as "" or ;; which are more than blank


def read_sheet(file: File) -> Sheet:
    source, content = file.source, file.content
    if content.startswith(EXCEL_SIGNATURES):
        rows = _excel_rows(content, source)
        gaps = [line for a, b in pairwise(rows) for line in range(a.line + 1, b.line)]
        return Sheet(rows, None, source, gaps)
    text = _decoded(content, source)
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text):  # Excel's way to name the delimiter
        text = text[hint.end() - 1 :]
    delimiter = hint[1] if hint else _delimiter(text)
    lines = enumerate(text.split("\n"), start=1)
    empty = [
        number for number, line in lines if line.strip(" ") and not line.strip(f'" {delimiter}')
    ]
    return Sheet(_text_rows(text, delimiter, source), delimiter, source, empty)


def _row(line: int, cells: list[str], text: str = "") -> Row:
    return Row(line, [" ".join(cell.split()) for cell in cells], text)


def _decoded(content: bytes, source: str) -> str:
    text, encoding = text_and_encoding(content, source)
    # Western text has its accents singly. Runs of them are another alphabet, misread.
    if encoding == WESTERN and (odd := re.search(r"[^\x00-\x7f]{3,}|Ã[^\x00-\x7f]", text)):
        line = text.count("\n", 0, odd.start()) + 1
        warn(
            f"{source} is not UTF-8 and was read as Windows-1252, which gives {odd[0][:20]!r} on "
            f"line {line}. If labels look wrong, save it as UTF-8."
        )
    return text


def _delimiter(text: str) -> str:
    head = text.split("\n", _LINES_SNIFFED)[:_LINES_SNIFFED]
    lines = [re.sub(r'"[^"]*"', '""', line).strip(" ") for line in head if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines

    def regularity(delimiter: str) -> int:
        """Commas in a title and in a note don't add to decimal commas: the header parts them."""
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        runs = [len(list(run)) for has, run in groupby(lines, lambda x: delimiter in x) if has]
        return min(max(counts.values(), default=0), max(runs, default=0))

    best = max("\t;,|", key=regularity)  # the first of equals: decimal commas are regular too
    # Spaces divide the numbers where the best is only in a title, or only a decimal mark.
    spaced = [line for line in lines if " " in line and holds_numbers(line.split())]
    divided = [line for line in lines if best in _NOT_DIVIDING.sub("", line)]
    has_spaced_names = any(" " in line and best not in line for line in lines)
    if not regularity(best) or (has_spaced_names and 2 * len(spaced) >= len(lines) and not divided):
        return " "
    return best


def _text_rows(text: str, delimiter: str, source: str) -> list[Row]:
    lines = [line.strip(" ") for line in text.split("\n")] + [""]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in reader:
            own, first = lines[start : reader.line_num], start + 1
            start = reader.line_num
            if len(own) > 1 and start == len(lines):
                raise StanVIError(f"{source}, line {first}: a quotation mark is never closed")
            if len(own) > 1 and {line.count(delimiter) for line in own} == {len(cells) - 1}:
                warn(
                    f"{source}: quotation marks make one row of lines {first} to {start}. If each "
                    "is a row, remove the marks."
                )
            rows.append(_row(first, cells, own[0]))
    except csv.Error as error:
        raise StanVIError(f"{source}, line {start + 1}: {error}") from None
    return [row for row in rows if any(row.cells)]


def _excel_rows(content: bytes, source: str) -> list[Row]:
    """Of the first sheet that holds numbers."""
    try:
        book = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=str, keep_default_na=False
        )
    except ImportError:
        raise StanVIError(
            f"{Path(source).name} is an Excel file: save it as CSV, or `pip install openpyxl xlrd`"
        ) from None
    except Exception as error:  # each reader has exceptions of its own
        raise StanVIError(f"{source} can't be read as an Excel file: {error}") from None
    sheets: dict[str, list[list[str]]]
    sheets = {name: sheet.fillna("").to_numpy().tolist() for name, sheet in book.items()}
    names = [name for name, rows in sheets.items() if any(map(holds_numbers, rows))]
    if names[1:]:
        warn(f"{source}: only the sheet {names[0]} is read, and not {listing(names[1:])}.")
    chosen = sheets[(names or list(sheets))[0]] if sheets else []
    rows = [_row(line, cells) for line, cells in enumerate(chosen, start=1)]
    return [row for row in rows if any(row.cells)]
