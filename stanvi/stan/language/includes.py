"""A program's text with its `#include` files filled in, and where each line came from."""

import re
from collections.abc import Sequence
from pathlib import Path

from stanvi.errors import StanVIError, listing
from stanvi.support.text import PathLike, read_text

MAX_BYTES = 16 * 2**20
_MAX_INCLUDES = 1000
_INCLUDE = re.compile(r'#include\s+(?:"([^"\n]+)"|<([^>\n]+)>|([^\s;]+))')
_COMMENT_OR_STRING = re.compile(r'(?s)//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"')


def blank_comments(code: str) -> str:
    """Comments and strings become spaces, so every position stays what it was."""
    return _COMMENT_OR_STRING.sub(lambda match: re.sub(r"[^\n]", " ", match[0]), code)


class Expander:
    def __init__(self, folders: Sequence[PathLike]) -> None:
        self._folders = [Path(folder).expanduser() for folder in folders]
        self._includes = self._size = 0

    def expand(
        self, code: str, file: Path | None, parents: tuple[Path, ...]
    ) -> list[tuple[str, tuple[str, int]]]:
        label = str(file) if file else "the Stan program"
        self._size += len(code)
        if self._size > MAX_BYTES or self._includes > _MAX_INCLUDES or len(parents) > 50:
            raise StanVIError(
                f"{label} takes the program past a limit: {MAX_BYTES // 2**20} MiB, "
                f"{_MAX_INCLUDES:,} includes, or includes 50 deep"
            )
        result = []
        pairs = zip(code.split("\n"), blank_comments(code).split("\n"), strict=True)
        for number, (line, bare) in enumerate(pairs, start=1):
            while (start := bare.find("#include")) >= 0 and (match := _INCLUDE.match(line, start)):
                included = self._find(
                    match[1] or match[2] or match[3], file, f"{label}, line {number}"
                )
                if included.resolve() in parents:
                    raise StanVIError(f"{label}, line {number}: {included} includes itself")
                self._includes += 1
                result.append((line[:start], (label, number)))
                text = read_text(included, MAX_BYTES)
                result += self.expand(text, included, (*parents, included.resolve()))
                line, bare = line[match.end() :], bare[match.end() :]
            result.append((line, (label, number)))
        return result

    def _find(self, name: str, file: Path | None, where: str) -> Path:
        folders = list(dict.fromkeys([*self._folders, *([file.parent] if file else [])]))
        for folder in folders:
            # Stan's manual writes "/helpers.stan" for a file at the top of an include path.
            for candidate in (folder / name.lstrip("/"), folder / name):
                if candidate.is_file():
                    return candidate
        raise StanVIError(f"{where}: cannot find the included file {name} in {listing(folders)}")
