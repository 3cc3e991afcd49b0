"""Reads CmdStan's CSV files.

CmdStanPy's reader wants them untouched, in UTF-8 and, from 2.0, with a config file beside each.
"""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.results.saving.stan_csv import SIGNATURE
from stanvi.stan.language.names import dotted
from stanvi.support.text import PathLike, is_comment, read_text

_FOOTER = 1000  # characters


class StanCsv(NamedTuple):
    columns: list[str]
    values: Array  # without the warm-up, or ADVI's row of means
    method: str
    seconds: float


def read_stan_csv(path: PathLike) -> StanCsv:
    numbered = [(n, line.strip()) for n, line in enumerate(read_text(path).split("\n"), start=1)]
    comments = [(n, line) for n, line in numbered if is_comment(line)]
    rows = [(n, line) for n, line in numbered if line.strip(",;\t") and not is_comment(line)]
    rows = [(n, line) for n, line in rows if not line.startswith("sep=")]
    if len(rows) < 2:
        raise StanVIError(f"{path} holds no draws")
    delimiter = max(",;\t", key=re.sub(r"\[.*?\]", "", rows[0][1]).count)
    header = re.sub(r"(?<=\w)\[[\d, ]+\]", lambda match: dotted(match[0]), rows[0][1])
    columns = [name.strip() for name in next(csv.reader([header], delimiter=delimiter))]
    if not all(re.fullmatch(r"([A-Za-z][\w.:]*)?", name) for name in columns):
        raise StanVIError(
            f"{path}, line {rows[0][0]}: expected Stan's column names, such as theta.1"
        )
    if len(set(filter(None, columns))) < len(list(filter(None, columns))):
        raise StanVIError(f"{path}, line {rows[0][0]}: a column name is repeated")
    text = "\n".join(line for _, line in comments)
    settings = dict(re.findall(r"(?m)^#\s*(\w+) = (\w+)", text)[::-1])
    method, rows = settings.get("method", "sample"), rows[1:]
    if method == "sample" and settings.get("save_warmup") in ("1", "true"):
        rows = rows[-(-int(settings.get("num_warmup", 0)) // int(settings.get("thin", 1))) :]
    elif method == "variational":
        rows = rows[1:]
    if not rows:
        raise StanVIError(f"{path} holds no draws after the warm-up")
    named = [position for position, name in enumerate(columns) if name]
    values = _numbers(path, rows, delimiter, columns, named)
    method = "stanvi" if is_by_stanvi(text) else method
    return StanCsv([columns[position] for position in named], values, method, total_seconds(text))


def is_by_stanvi(text: str) -> bool:
    """Whether the draws are from one of its own methods, as against NUTS."""
    return SIGNATURE in text or bool(re.search(r"(?m)^# stanvi_method = (?!nuts)", text))


def total_seconds(text: str) -> float:
    elapsed = re.search(r"([\d.]+) seconds \(Total\)", text[-_FOOTER:])
    return float(elapsed[1]) if elapsed else np.nan


def holds_draws(path: Path) -> bool:
    """As against a run's other CSV files: momenta and gradients, ELBOs, a profile or a mode."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() not in (".txt", ".json")
    text = read_text(path)
    if re.search(r"(?m)^#\s*method = optimize\b", text):
        return False
    header = next((x for x in text.split("\n") if x.strip() and not is_comment(x)), "")
    names = [name for name in header.strip().split(",") if not name.endswith("__")]
    own = names[: len(names) // 3]
    is_diagnostic = names == [prefix + name for prefix in ("", "p_", "g_") for name in own]
    return not (is_diagnostic or re.match(r"name,thread_id,|[-\d]", header))


def _numbers(
    path: PathLike,
    rows: list[tuple[int, str]],
    delimiter: str,
    columns: list[str],
    named: list[int],
) -> Array:
    if all(line.count(delimiter) == len(columns) - 1 for _, line in rows):
        text = io.StringIO("\n".join(line for _, line in rows))
        try:
            return np.loadtxt(
                text, delimiter=delimiter, quotechar='"', usecols=named, ndmin=2, comments=None
            )
        except ValueError:
            pass  # the slow way finds the place
    values = np.empty((len(rows), len(named)))
    for row, (number, line) in zip(values, rows, strict=True):
        cells = next(csv.reader([line], delimiter=delimiter))
        if len(cells) <= named[-1] or any(cell.strip() for cell in cells[len(columns) :]):
            raise StanVIError(
                f"{path}, line {number}: {len(cells)} values under {len(columns)} names; "
                "the file may be cut short"
            )
        for place, position in enumerate(named):
            try:  # a spreadsheet that saves with semicolons writes decimal commas
                cell = cells[position]
                row[place] = float(cell.replace(",", ".") if delimiter == ";" else cell)
            except ValueError:
                raise StanVIError(
                    f"{path}, line {number}: {columns[position]} is {cell[:40]!r}, not a number"
                ) from None
    return values
