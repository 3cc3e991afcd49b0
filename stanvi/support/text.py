"""Reads users' text files, whatever saved or compressed them."""

import importlib
import io
import os
import re
import zipfile
from pathlib import Path, PurePath
from typing import IO, NamedTuple

from stanvi.errors import StanVIError, listing

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**31
WESTERN = "cp1252"

# Given a wider choice, a detector takes a file with few accents for one in another code page.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", WESTERN),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
# Each module is chosen by a file's first bytes, since browsers and R leave names that mislead.
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz)$")
_CHUNK_BYTES = 2**20  # asked for all that the limit allows, a stream would reserve that much


class File(NamedTuple):
    """What a file holds, once it is unpacked."""

    source: str  # how messages refer to it
    suffix: str  # in lower case: ".csv" for "data.CSV.gz"
    content: bytes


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


def read_file(path: PathLike, limit: int = MAX_FILE_BYTES) -> File:
    """The function returns the file unpacked, if it is gzip, bzip2, xz, or a `.zip` of one file.

    The limit holds both before and after that.
    """
    source, name, content = str(path), Path(path).name.lower(), read_bytes(path, limit)
    module = next((m for m, start in _COMPRESSIONS.items() if re.match(start, content)), None)
    try:
        if module:
            stream = importlib.import_module(module).open(io.BytesIO(content))
            content = _unpacked(stream, source, limit)
        elif name.endswith(".zip"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                name = _only_member(archive, source)
                content = _unpacked(archive.open(name), source, limit)
    except (StanVIError, MemoryError):
        raise
    except Exception as error:  # each format has exceptions of its own
        raise StanVIError(
            f"{source} can't be unpacked, and may be damaged or cut short: {error}"
        ) from None
    return File(source, PurePath(_COMPRESSED_SUFFIX.sub("", name.lower())).suffix, content)


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_file(path, limit).content, str(path))


def decode(content: bytes, name: str) -> str:
    """The function returns the text with no byte-order mark, and with plain newlines."""
    return text_and_encoding(content, name)[0]


def text_and_encoding(content: bytes, name: str) -> tuple[str, str]:
    """The function returns what `decode` does, and the name of the encoding.

    Any other code page is read as Windows-1252. That can garble only comments and labels, since
    Stan's names and numbers are ASCII in all of them.
    """
    import chardet  # which a program given as a string, with a dict of data, never needs

    examined = content.removesuffix(b"\x1a")  # DOS's end of file, which looks binary
    found = chardet.detect(
        examined, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    if (encoding := found["encoding"]) is None:
        raise StanVIError(f"{name} is not a text file, but {found['mime_type']}")
    try:
        text = tidy(content.decode(encoding, "replace" if encoding == WESTERN else "strict"))
    except UnicodeDecodeError as error:
        raise StanVIError(f"{name} is not a text file, or is cut short: {error}") from None
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise StanVIError(f"{name} is not a text file, or is damaged: line {line} has a zero byte")
    return text, encoding


def is_comment(line: str) -> bool:
    """In a table. A spreadsheet's error in the first column, such as #N/A, is not one."""
    return line.lstrip('"').startswith("#") and not re.match(r'"?#[A-Z/0]+[!?]?"?([,;\t]|$)', line)


def tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _only_member(archive: zipfile.ZipFile, source: str) -> str:
    """The function returns the name of the one file, apart from those that macOS adds unseen."""
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", n)]
    if len(names) != 1:
        raise StanVIError(f"{source} must hold one file, but holds {listing(names) or 'none'}")
    return names[0]


def _unpacked(stream: IO[bytes], source: str, limit: int) -> bytes:
    with stream, io.BytesIO() as content:
        while content.write(stream.read(_CHUNK_BYTES)):
            if content.tell() > limit:
                raise StanVIError(
                    f"{source} unpacks to more than the limit of {limit // 2**20:,} MiB"
                )
        return content.getvalue()
