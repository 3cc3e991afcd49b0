"""A Stan program's text, with its includes filled in."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Self

from stanvi.errors import StanVIError, listing
from stanvi.stan.language.declarations import Declaration, read_declarations
from stanvi.stan.language.syntax import blank_comments, blocks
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
        brackets = re.findall(r"[(\[{}\])]", program.bare)
        if max(accumulate(1 if b in "([{" else -1 for b in brackets), default=0) > _MAX_NESTING:
            raise StanVIError(f"{program.label} nests brackets more than {_MAX_NESTING} deep")
        return program

    @property
    def label(self) -> str:
        return self.origins[-1][0] if self.origins else self.name

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        return read_declarations(self.code)

    @cached_property
    def bare(self) -> str:
        """With spaces for its comments and strings."""
        return blank_comments(self.code)

    @cached_property
    def blocks(self) -> dict[str, slice]:
        return blocks(self.bare)

    def declared_in(self, *blocks: str) -> dict[str, Declaration]:
        return {name: own for name, own in self.declarations.items() if own.block in blocks}

    def is_random_in(self, block: str) -> bool:
        return bool(re.search(r"_rng\s*\(", self.bare[self.blocks.get(block, slice(0))]))

    def without_quantities(self) -> Self:
        block = re.search(r"\bgenerated\s+quantities\s*\{", self.bare)
        return replace(self, code=self.code[: block.start()]) if block else self

    def edited(self, edits: Iterable[tuple[slice, str]], functions: str = "") -> Self:
        """With these parts replaced, and `functions` added, on lines that keep their numbers."""
        added = " ".join(functions.split("\n"))
        if added and (block := self.blocks.get("functions")):
            edits = [*edits, (slice(block.stop, block.stop), added)]
        elif added:
            edits = [(slice(0, 0), f"functions {{ {added} }} "), *edits]
        pieces, position = [], 0
        for part, text in sorted(edits, key=lambda edit: edit[0].start):
            pieces += [self.code[position : part.start], text, "\n" * self.code[part].count("\n")]
            position = part.stop
        return replace(self, code="".join([*pieces, self.code[position:]]))

    def place(self, line: int) -> str:
        """The user's own file and line."""
        file, line = self._origin(line)
        return f"{file}, line {line}"

    def locate(self, message: str) -> str:
        """Stan's message, with the user's own file names and line numbers."""
        lines = self.code.split("\n")

        def renumber(match: re.Match[str]) -> str:
            return f"{self.place(int(match[1]))}, column {match[2]}"

        if (where := _LOCATION.search(message)) and 0 < int(where[1]) <= len(lines):
            excerpt = (
                f"\n    {lines[int(where[1]) - 1][:300]}\n    {' ' * min(int(where[2]), 300)}^\n"
            )
            message = re.sub(r"(?s)\n +-{20,}\n.*?\n +-{20,}\n+", lambda _: excerpt, message)
        return _LOCATION.sub(renumber, message).strip()

    def _origin(self, line: int) -> tuple[str, int]:
        return self.origins[line - 1] if 0 < line <= len(self.origins) else (self.label, line)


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
