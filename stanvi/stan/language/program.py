"""A Stan program's text, with its includes filled in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Self

from stanvi.errors import StanVIError, listing
from stanvi.stan.language.declarations import Declaration, blank_comments, read_declarations
from stanvi.support.text import PathLike, read_text, tidy

_MAX_BYTES = 16 * 2**20
_MAX_INCLUDES = 1000
_MAX_NESTING = 200
_INCLUDE = re.compile(r'#include\s+(?:"([^"\n]+)"|<([^>\n]+)>|([^\s;]+))')
_LOCATION = re.compile(
    r"'(?:string|[^'\n]*model\.stan)', line (\d+), column (\d+)(?: to [^,:)]*\d)*"
)


@dataclass(frozen=True)
class Program:
    """Needs no file once made, so it can be saved, or sent to another machine."""

    name: str
    code: str
    origins: tuple[tuple[str, int], ...] = ()  # the file and line that each line came from

    @classmethod
    def from_file(cls, path: PathLike, include_paths: Sequence[PathLike] = ()) -> Self:
        file = Path(path).expanduser()
        return cls.from_code(read_text(path, _MAX_BYTES), [*include_paths, file.parent], file)

    @classmethod
    def from_code(cls, code: str, folders: Sequence[PathLike], file: Path | None = None) -> Self:
        lines = _Expander(folders).expand(tidy(code), file, ())
        program = cls(
            file.stem if file else "model",
            "\n".join(text for text, _ in lines),
            tuple(origin for _, origin in lines),
        )
        brackets = re.findall(r"[(\[{}\])]", blank_comments(program.code))
        if max(accumulate(1 if b in "([{" else -1 for b in brackets), default=0) > _MAX_NESTING:
            raise StanVIError(f"{program.label} nests brackets more than {_MAX_NESTING} deep")
        return program

    @property
    def label(self) -> str:
        return self.origins[-1][0] if self.origins else self.name

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        return read_declarations(self.code)

    @property
    def has_random_data(self) -> bool:
        block = re.search(
            r"(?s)transformed\s+data\s*\{.*?\b(parameters|model|quantities)\s*\{",
            blank_comments(self.code),
        )
        return bool(block and re.search(r"_rng\s*\(", block[0]))

    @property
    def has_random_outputs(self) -> bool:
        return "_rng" in self.code[len(self.without_quantities().code) :]

    def without_quantities(self) -> Self:
        block = re.search(r"\bgenerated\s+quantities\s*\{", blank_comments(self.code))
        return replace(self, code=self.code[: block.start()]) if block else self

    def locate(self, message: str) -> str:
        """Stan's message, with the user's own file names and line numbers."""
        lines = self.code.split("\n")

        def origin(line: str) -> tuple[str, int]:
            known = 0 < int(line) <= len(self.origins)
            return self.origins[int(line) - 1] if known else (self.label, int(line))

        def renumber(match: re.Match[str]) -> str:
            file, line = origin(match[1])
            return f"{file}, line {line}, column {match[2]}"

        if (where := _LOCATION.search(message)) and 0 < int(where[1]) <= len(lines):
            excerpt = (
                f"\n    {lines[int(where[1]) - 1][:300]}\n    {' ' * min(int(where[2]), 300)}^\n"
            )
            message = re.sub(r"(?s)\n +-{20,}\n.*?\n +-{20,}\n+", lambda _: excerpt, message)
        return _LOCATION.sub(renumber, message).strip()


class _Expander:
    def __init__(self, folders: Sequence[PathLike]) -> None:
        self._folders = [Path(folder).expanduser() for folder in folders]
        self._includes = self._size = 0

    def expand(
        self, code: str, file: Path | None, parents: tuple[Path, ...]
    ) -> list[tuple[str, tuple[str, int]]]:
        label = str(file) if file else "the Stan program"
        self._size += len(code)
        if self._size > _MAX_BYTES or self._includes > _MAX_INCLUDES or len(parents) > 50:
            raise StanVIError(
                f"{label} takes the program past a limit: {_MAX_BYTES // 2**20} MiB, "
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
                text = read_text(included, _MAX_BYTES)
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
