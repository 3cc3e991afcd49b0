"""Reads users' text files, whatever saved them."""

import codecs
import os
import re
from pathlib import Path

from stanvi.errors import StanVIError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**31

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    file = Path(path).expanduser()
    try:
        size = file.stat().st_size
        if size <= limit:
            with file.open("rb") as stream:
                content = stream.read(size if file.is_file() else limit + 1)
            if len(content) <= limit:
                return content
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise StanVIError(f"cannot read {str(path)[:200]}: {reason}") from None
    raise StanVIError(f"{path} is larger than the limit of {limit // 2**20:,} MiB")


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), str(path))


def decode(content: bytes, name: str) -> str:
    """With no byte-order mark, and every line ending in a plain newline.

    What isn't UTF-8, -16 or -32 is read as Windows-1252. A wrong guess at the code page can
    garble only comments and labels, since names and numbers are ASCII in all of them.
    """
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:200]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise StanVIError(f"{name} is not a text file, or is cut short") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise StanVIError(f"{name} is not a text file")
    return tidy(text)


def is_comment(line: str) -> bool:
    """In a table. A spreadsheet's error in the first column, such as #N/A, is not one."""
    return line.lstrip('"').startswith("#") and not re.match(r'"?#[A-Z/0]+[!?]?"?([,;\t]|$)', line)


def tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
