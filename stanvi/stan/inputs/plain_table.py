"""Reads a table that a program wrote, with pandas' parser, where it can't be read in two ways.

That takes a tenth of the time and memory that examining each cell does.
"""

import io
import re
from typing import NamedTuple

import pandas as pd

from stanvi._typing import AnyArray
from stanvi.stan.inputs.cells import decimal_marks, is_value
from stanvi.stan.inputs.totals import may_have_totals

_HEADING = re.compile(r'("?)([^\W\d][\w.]*( [\w.]+)*)?\1')
# Such a label may be a comment, a note, or proof of a decimal comma.
_DOUBTFUL_LABEL = re.compile(r"^\s*#|:(\s|$)|,\d")
_CHARACTERS_SAMPLED = 2**14  # in which some number must prove that a point marks decimals
# Before 3.1, pandas may miss a number's last digit unless it is told not to.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY = {} if _IS_EXACT else {"float_precision": "round_trip"}


class PlainTable(NamedTuple):
    headings: list[str]
    numbers: dict[str, AnyArray]  # of the columns in which every cell is a number, NA or logical


def read_plain(text: str) -> PlainTable | None:
    """The function returns None unless the text is only a line of names and full rows."""
    header = text[: text.find("\n")]
    delimiter = "\t" if "\t" in header else ","
    if not (headings := _headings(header.split(delimiter))):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            header=None,
            skiprows=1,
            keep_default_na=False,
            na_values=["NA", "NaN"],
            low_memory=False,
            **_EXACTLY,
        )
    except (ValueError, OverflowError):
        return None
    labels = frame.select_dtypes(exclude=["number", "bool"]).fillna("").astype(str)
    words = {word for _, column in labels.items() for word in column.unique()}
    lines = text.count("\n") + (not text.endswith("\n"))
    within = sum(column.str.count(delimiter).sum() for _, column in labels.items())
    sampled = re.split(f"[\n{delimiter}]", text[:_CHARACTERS_SAMPLED])[:-1]
    columns = [column.to_numpy() for _, column in frame.items()]
    is_plain = (
        frame.shape == (lines - 1, len(headings))
        and text.count(delimiter) - within == lines * (len(headings) - 1)  # pandas pads short rows
        and (len(headings) > 1 or not (" " in text or "\t" in text))  # which may divide cells
        and labels.shape[1] < len(headings)
        and not any(map(_DOUBTFUL_LABEL.search, words))
        and ("." in decimal_marks(sampled) or frame.select_dtypes("float").empty)
        and not may_have_totals(columns)
    )
    if not is_plain:
        return None
    numbers = {
        heading: column if column.dtype == bool else column.astype(float, copy=False)
        for position, (heading, column) in enumerate(zip(headings, columns, strict=True))
        if heading and position not in labels
    }
    return PlainTable(list(filter(None, headings)), numbers)


def _headings(cells: list[str]) -> list[str] | None:
    """The function returns the names if all differ. The first may be empty, over row names."""
    names = [cell.strip('"') for cell in cells]
    named = names[not names[0] :]
    are_names = all(map(_HEADING.fullmatch, cells)) and not any(map(is_value, named))
    return names if named and are_names and len(set(names)) == len(names) else None
