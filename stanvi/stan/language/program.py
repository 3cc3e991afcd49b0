"""A Stan program: its text, its syntax tree, and where each of its lines came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

from stanvi.errors import StanVIError, warn
from stanvi.stan.language import stanc
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import Declaration, read_declarations
from stanvi.stan.language.includes import MAX_BYTES, Expander, blank_comments
from stanvi.stan.language.parsing import ParseError, parse
from stanvi.stan.language.upgrade import in_present_syntax, with_external_functions
from stanvi.stan.language.writing import written
from stanvi.support.text import PathLike, read_text, tidy

_MAX_NESTING = 200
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
        return cls.from_code(read_text(path, MAX_BYTES), [*include_paths, file.parent], file)

    @classmethod
    def from_code(cls, code: str, folders: Sequence[PathLike], file: Path | None = None) -> Self:
        lines = Expander(folders).expand(tidy(code), file, ())
        program = cls(
            file.stem if file else "model",
            "\n".join(text for text, _ in lines),
            tuple(origin for _, origin in lines),
        )
        brackets = re.findall(r"[(\[{}\])]", program.bare)
        if max(accumulate(1 if b in "([{" else -1 for b in brackets), default=0) > _MAX_NESTING:
            raise StanVIError(f"{program.label} nests brackets more than {_MAX_NESTING} deep")
        return program.upgraded()

    @property
    def label(self) -> str:
        return self.origins[-1][0] if self.origins else self.name

    @cached_property
    def tree(self) -> t.Tree:
        try:
            return parse(self.code)
        except ParseError as error:
            said = self.locate(stanc.objection(self.code))
            raise StanVIError(said or f"{self.place(error.line)}: stanvi can't read this") from None

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        return read_declarations(self.tree)

    @cached_property
    def bare(self) -> str:
        """With spaces for its comments and strings."""
        return blank_comments(self.code)

    def check(self) -> None:
        """Raises Stan's own message for a program that is wrong.

        A mistake is added at the very end, so that the compiler stops before it optimises.
        """
        is_last = any(own.title == "generated quantities" for own in self.tree.sections)
        text = (
            self.code[: self.bare.rindex("}")]
            if is_last
            else f"{self.code}\ngenerated quantities {{"
        )
        said = stanc.objection(f"{text}{stanc.APART}print(stanvi_end); }}")
        if 'Identifier "stanvi_end"' not in said and (said := stanc.objection(self.code)):
            raise StanVIError(self.locate(said))

    def declared_in(self, *blocks: str) -> dict[str, Declaration]:
        return {name: own for name, own in self.declarations.items() if own.block in blocks}

    def is_random_in(self, block: str) -> bool:
        return any(own.name.endswith("_rng") for own in t.found_in(t.Call, *self.tree.block(block)))

    def without_quantities(self) -> Self:
        """Which need not even be valid."""
        block = re.search(r"\bgenerated\s+quantities\s*\{", self.bare)
        return replace(self, code=self.code[: block.start()]) if block else self

    def with_tree(self, tree: t.Tree) -> Self:
        """Its statements keep their lines, so messages about it still point at the user's."""
        if tree is self.tree:
            return self
        changed = replace(self, code=written(tree))
        vars(changed)["tree"] = tree
        return changed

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

    def upgraded(self) -> Self:
        """In a form that Stan's compiler takes, if it is written for an older one or for C++."""
        try:
            tree, outdated = in_present_syntax(self.tree)
        except StanVIError:  # which is raised again if the faulty part is ever needed
            return self
        if outdated:
            warn(
                f"{self.label} has syntax that Stan 2.33 removed ({', '.join(outdated)}). "
                "It is read as it was meant."
            )
        return self.with_tree(with_external_functions(tree))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.code, self.origins)
