"""Reads a table from a CSV or Excel file, as spreadsheets and people leave them."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from stanvi.errors import StanVIError, listing, warn
from stanvi.stan.inputs.alignment import aligned
from stanvi.stan.inputs.cells import LOGICAL, MISSING, decimal_marks, is_amount, is_number, number
from stanvi.stan.inputs.framing import header_and_body
from stanvi.stan.inputs.plain_table import read_plain
from stanvi.stan.inputs.sheets import EXCEL_SIGNATURES, Sheet, read_sheet
from stanvi.stan.inputs.totals import check_labelled_totals, check_last_row
from stanvi.support.text import File, PathLike, decode, read_file


class TextTable:
    """Cells as text, indexed by their line in the file."""

    def __init__(self, file: PathLike | File, fewest_columns: int = 2) -> None:
        sheet = read_sheet(file if isinstance(file, File) else read_file(file))
        header, body = header_and_body(sheet, fewest_columns)
        names, body = aligned(header, body, sheet)
        self.source, self._delimiter = sheet.source, sheet.delimiter
        padded = [row.cells[: len(names)] + [""] * (len(names) - len(row.cells)) for row in body]
        cells = pd.DataFrame(padded, index=[row.line for row in body], columns=names, dtype=object)
        check_labelled_totals(cells, f"{self.source}, line")
        self.cells = cells.loc[:, [bool(name) for name in names]]
        self._warn_of_empty_rows(sheet, header.line, len(names))

    def find(self, name: str) -> str:
        """The heading that is `name`, in any case."""
        for heading in self.cells.columns:
            if heading.lower() == name.lower():
                return str(heading)
        raise StanVIError(
            f"{self.source} has no column {name}; it has {listing(self.cells.columns, 20)}"
        )

    def is_text(self, heading: str) -> bool:
        return not any(map(is_amount, self.cells[heading]))

    def numbers(self, heading: str, complete: bool = False) -> pd.Series:
        """With NaN for a missing value, unless the column must be `complete`."""
        column = self.cells[heading]
        cells = [cell for cell in column.unique() if complete or cell.lower() not in MISSING]
        mark = self._decimal_mark(heading, cells)
        values = {cell: number(cell, mark) for cell in cells}
        for cell in (cell for cell, value in values.items() if value is None):
            if any(number(cell, other) is not None for other in ".,"):
                self._refuse(heading, cell, f", but the decimal mark of other cells is {mark!r}")
            self._refuse(heading, cell, "; expected a plain number, with no unit")
        return pd.Series([values.get(c, np.nan) for c in column], index=column.index, name=heading)

    def _decimal_mark(self, heading: str, cells: list[str]) -> str:
        """The column's own cells settle whether 1,648 or 1.648 is a thousand, or else the rest."""
        dotted = [cell for cell in cells if "." in cell and "," not in cell]
        with_commas = [cell for cell in cells if "," in cell]
        proved = decimal_marks(with_commas)
        # In Excel a number has a point whatever is shown, and only a cell of text has a comma.
        is_excel = self._delimiter is None
        if "," in proved:
            return "." if is_excel and dotted else ","
        if not proved and (doubtful := list(filter(is_number, with_commas))):
            marks = set() if is_excel else self._decimal_marks
            # Semicolons go with decimal commas, so a point elsewhere is more likely a date's.
            if marks == {","} or (marks == {"."} and self._delimiter != ";"):
                return min(marks)
            self._refuse(
                heading,
                doubtful[0],
                ", whose comma may mark decimals or thousands; write the numbers with a decimal "
                "point and no thousands separator",
            )
        if proved or is_excel or not dotted or any(number(x, ",") is None for x in dotted):
            return "."
        return "," if self._has_thousands_dots(heading, cells, dotted) else "."

    def _has_thousands_dots(self, heading: str, cells: list[str], dotted: list[str]) -> bool:
        """Of a column whose every dot comes before three digits."""
        if any(cell.count(".") > 1 for cell in dotted):
            return True
        marks, whole = self._decimal_marks, [x for x in cells if re.fullmatch(r"[-+−]?\d+", x)]
        is_doubtful = marks == {","} if self._delimiter == "," else len(marks) != 1
        if whole and is_doubtful:
            raise StanVIError(
                f"{self.source}: {heading} has {dotted[0]} beside {whole[0]}, so its dots may mark "
                "decimals or thousands; save it with decimal points and no thousands separator, "
                "and with commas between the columns"
            )
        return marks == {","} and self._delimiter != ","

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(pd.unique(self.cells.to_numpy().ravel()))

    def _refuse(self, heading: str, cell: str, reason: str) -> NoReturn:
        line = (self.cells[heading] == cell).idxmax()
        raise StanVIError(f"{self.source}, line {line}: {heading} is {cell[:40]!r}{reason}")

    def _warn_of_empty_rows(self, sheet: Sheet, header_line: int, width: int) -> None:
        """They may be records whose values are all missing. With one column, a spreadsheet saves
        such a record as a blank line."""
        first, last = self.cells.index[[0, -1]]
        if width > 1:  # where it also saves the gaps under a header and above a note as ;;
            empty = [line for line in sheet.empty_cells if first < line < last]
        else:
            filled = {row.line for row in sheet.rows}
            empty = [line for line in range(header_line, last) if line not in filled]
        if empty == [line - 1 for line in self.cells.index[int(width > 1) :]] and len(empty) > 1:
            empty = []  # double spacing
        if width == 1 and sheet.delimiter:
            empty += [line for line in sheet.empty_cells if line > last]
        if empty:
            warn(f"{self.source}: line {listing(empty)} is empty, and is left out.")


class Columns(Mapping[str, Any]):
    """A table as a model's data. Only a column that is asked for must hold numbers."""

    def __init__(self, file: File) -> None:
        is_text, self._file = not file.content.startswith(EXCEL_SIGNATURES), file
        plain = read_plain(decode(file.content, file.source)) if is_text else None
        self._headings, self._numbers = plain or (list(self._table.cells.columns), {})

    @cached_property
    def _table(self) -> TextTable:
        table = TextTable(self._file, fewest_columns=1)
        check_last_row(table.cells, f"{table.source}, line")
        return table

    def __getitem__(self, heading: str) -> Any:
        if heading in self._numbers:
            return self._numbers[heading]
        cells = self._table.cells[heading].str.lower()
        if cells.isin(LOGICAL).all():
            return cells.to_numpy() == LOGICAL[0]
        values = self._table.numbers(heading).to_numpy()
        if len(lines := cells.index[np.isnan(values) & ~cells.isin(("na", "nan"))]):
            warn(
                f"{self._table.source}, line {listing(lines)}: {heading} has no value, and is "
                "read as NaN. If that is meant, write NaN or NA there."
            )
        return values

    def __contains__(self, heading: object) -> bool:
        return heading in self._headings

    def __iter__(self) -> Iterator[str]:
        return iter(self._headings)

    def __len__(self) -> int:
        return len(self._headings)
