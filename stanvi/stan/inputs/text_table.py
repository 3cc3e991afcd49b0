"""Reads a table from a CSV or Excel file, as spreadsheets and people leave them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stanvi.errors import StanVIError, listing, warn
from stanvi.support.text import PathLike, decode, is_comment, read_bytes, tidy

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?"}
_LOGICAL = "true", "false"
_EXCEL_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GROUPED = r"[-+]?[1-9]\d{0,2}(\%s\d{3})+"
_Row = tuple[int, list[str]]  # with its line


class TextTable:
    """Cells as text, indexed by their line in the file."""

    def __init__(self, path: PathLike, fewest_columns: int = 2) -> None:
        self.source, content = str(path), read_bytes(path)
        if content.startswith(_EXCEL_SIGNATURES):
            rows, self._delimiter = _excel_rows(content, self.source), ","
        else:
            rows, self._delimiter = _text_rows(_decoded(content, self.source), self.source)
        rows = [(line, [" ".join(cell.split()) for cell in cells]) for line, cells in rows]
        rows = _without_comments([row for row in rows if any(row[1])], self.source)
        filled = [sum(map(bool, cells)) for _, cells in rows]
        # A title above the header, or a note below the rows, fills a single cell.
        wide = [position for position, count in enumerate(filled) if count > 1]
        if fewest_columns == 1 and (top := _lone_heading(rows, wide)) is not None:
            wide = list(range(top, len(rows)))
        if len(wide) < 2:
            width = " of at least two columns" * (fewest_columns > 1)
            raise StanVIError(f"{path} needs a header and rows{width}")
        last = len(rows) - 1 if _is_number(rows[-1][1][0]) or not rows[-1][1][0] else wide[-1]
        (header_line, header), body = rows[wide[0]], rows[wide[0] + 1 : last + 1]
        if len(body[0][1]) == len(header) + 1 and body[0][1][-1]:  # R gives row names no heading
            header = ["", *header]
        needed = max(position for position, name in enumerate(header) if name) + 1
        for line, cells in body:
            if len(cells) < needed or any(cells[len(header) :]):
                raise StanVIError(
                    f"{path}, line {line}: {len(cells)} cells under {len(header)} headings"
                )
        _check_names([name for name in header if name], f"{path}, line {header_line}")
        if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
            raise StanVIError(
                f"{path}, line {header_line}: the heading {listing(repeated)} is repeated"
            )
        columns = {name: [cells[i] for _, cells in body] for i, name in enumerate(header) if name}
        self.cells = pd.DataFrame(columns, index=[line for line, _ in body], dtype=object)

    def find(self, name: str) -> str:
        """The heading that is `name`, in any case."""
        for heading in self.cells.columns:
            if heading.lower() == name.lower():
                return str(heading)
        raise StanVIError(
            f"{self.source} has no column {name}; it has {listing(self.cells.columns, 20)}"
        )

    def is_text(self, heading: str) -> bool:
        cells = [cell for cell in self.cells[heading] if cell.lower() not in _MISSING]
        return not any(_is_number(re.sub(r"[\s,%$€£()'−]", "", c)) for c in cells)

    def numbers(self, heading: str, complete: bool = False) -> pd.Series:
        """With NaN for a missing value, unless the column must be `complete`."""
        cells = self.cells[heading].map(lambda cell: cell.replace("−", "-"))
        commas = self._delimiter != "," and any("," in cell for cell in cells)
        # 1,234 may be a thousand or one; only a cell such as 0,5 or 1,23 settles it.
        decimal = commas and any("," in c and not _is_grouped(c, ",") for c in cells)
        if self._has_thousands_dots(heading):
            cells = cells.map(lambda c: c.replace(".", "") if _is_grouped(c, ".") else c)
        values = []
        for line, cell in cells.items():
            text = cell.replace(",", ".") if decimal and "." not in cell else cell
            if cell.lower() in _MISSING and not complete:
                values.append(np.nan)
            elif _is_number(text) and not (decimal and "." in cell):
                values.append(float(text))
            else:
                raise StanVIError(
                    f"{self.source}, line {line}: {heading} is {cell[:40]!r}; expected a plain "
                    "number, with no unit or thousands separator"
                )
        return pd.Series(values, index=cells.index, name=heading)

    def _has_thousands_dots(self, heading: str) -> bool:
        """Whether 1.648 is a whole number. The table's decimal mark settles it, if it has one."""
        cells = [cell.replace("−", "-") for cell in self.cells[heading]]
        dotted = [cell for cell in cells if "." in cell and cell not in _MISSING]
        if self._delimiter == "," or not (dotted and all(_is_grouped(c, ".") for c in dotted)):
            return False
        whole = [cell for cell in cells if re.fullmatch(r"[-+]?\d+", cell)]
        if len(self._decimal_marks) != 1 and whole:
            raise StanVIError(
                f"{self.source}: {heading} has {dotted[0]} beside {whole[0]}, so its dots may mark "
                "decimals or thousands; save it with no thousands separator, or with commas "
                "between the columns"
            )
        return self._decimal_marks == {","}

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return {
            found[1]
            for cell in self.cells.to_numpy().flat
            if (found := re.fullmatch(r"[-+−]?\d*([.,])\d+", cell))
            and not _is_grouped(cell.replace("−", "-"), found[1])
        }


class Columns(Mapping[str, Any]):
    """A table as a model's data. Only a column that is asked for must hold numbers."""

    def __init__(self, path: PathLike) -> None:
        self._table = TextTable(path, fewest_columns=1)

    def __getitem__(self, heading: str) -> Any:
        cells = self._table.cells[heading].str.lower()
        if cells.isin(_LOGICAL).all():
            return cells.to_numpy() == _LOGICAL[0]
        return self._table.numbers(heading).to_numpy()

    def __contains__(self, heading: object) -> bool:
        return heading in self._table.cells.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.cells.columns)

    def __len__(self) -> int:
        return len(self._table.cells.columns)


def _without_comments(rows: list[_Row], source: str) -> list[_Row]:
    """A line that begins with # is still a header, or a row with a label, if it has their form."""
    plain = [row for row in rows if not is_comment(row[1][0])]
    wide = [row for row in plain if sum(map(bool, row[1])) > 1]
    if not wide:
        return plain
    (first_line, first), width = wide[0], len(wide[-1][1])
    full = [row for row in rows if is_comment(row[1][0]) and len(row[1]) == width]
    above = [row for row in full if row[0] < first_line and not _holds_numbers(row[1][1:])]
    header = above[-1:] if _holds_numbers(first[1:]) else []
    top = header[0][0] if header else first_line
    body = [row for row in full if row[0] > top and _holds_numbers(row[1][1:])]
    if body and _holds_numbers([cells[0] for line, cells in wide if line > top]):
        warn(f"{source}: line {listing(line for line, _ in body)} begins with #, and is left out.")
        body = []
    return sorted(plain + header + body)


def _lone_heading(rows: list[_Row], wide: list[int]) -> int | None:
    """Where the header is, if it names one column. Row names, which have none, may lie beside."""
    if not wide:
        return 0
    if not _holds_numbers(rows[wide[0]][1][1:]):
        return None
    above = [i for i, (_, cells) in enumerate(rows[: wide[0]]) if not _holds_numbers(cells)]
    return above[-1] if above else None


def _check_names(names: list[str], where: str) -> None:
    """Numbers are names only if they count evenly upwards, as years do."""
    if not all(_is_number(name.replace(",", ".")) for name in names):
        return
    steps = set(np.diff([int(name) for name in names])) if "".join(names).isdecimal() else {0}
    if len(steps) > 1 or min(steps, default=0) <= 0:
        raise StanVIError(f"{where}: expected column names, but found numbers")
    warn(f"{where}: {listing(names)} were taken for column names. If they are data, add a header.")


def _holds_numbers(cells: list[str]) -> bool:
    return any(_is_number(cell.replace(",", ".")) for cell in cells)


def _is_grouped(text: str, mark: str) -> bool:
    return bool(re.fullmatch(_GROUPED % mark, text))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text))


def _decoded(content: bytes, source: str) -> str:
    text = decode(content, source)
    guessed = text != tidy(content.decode(errors="replace")) and b"\0" not in content
    # Western text has its accents singly. Runs of them are another alphabet, misread.
    if guessed and (odd := re.search(r"[^\x00-\x7f]{3,}|Ã[^\x00-\x7f]", text)):
        line = text.count("\n", 0, odd.start()) + 1
        warn(
            f"{source} is not UTF-8 and was read as Windows-1252, which gives {odd[0][:20]!r} on "
            f"line {line}. If labels look wrong, save it as UTF-8."
        )
    return text


def _text_rows(text: str, source: str) -> tuple[list[tuple[int, list[str]]], str]:
    text = re.sub(r"\Asep=.\n", "\n", text)
    lines = [re.sub(r'"[^"]*"', '""', line) for line in text.split("\n", 200)[:200] if line.strip()]

    def regularity(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0)

    delimiter = max("\t;,|", key=regularity)  # the first of equals: decimal commas are regular too
    if not regularity(delimiter):
        delimiter, text = " ", re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader], delimiter
    except csv.Error as error:
        raise StanVIError(f"{source}, line {reader.line_num}: {error}") from None


def _excel_rows(content: bytes, source: str) -> list[tuple[int, list[str]]]:
    try:
        sheet = pd.read_excel(io.BytesIO(content), header=None, dtype=str, keep_default_na=False)
    except ImportError:
        raise StanVIError(
            f"{Path(source).name} is an Excel file: save it as CSV, or `pip install openpyxl xlrd`"
        ) from None
    except Exception as error:  # each reader has exceptions of its own
        raise StanVIError(f"{source} can't be read as an Excel file: {error}") from None
    return list(enumerate(sheet.fillna("").to_numpy().tolist(), start=1))
