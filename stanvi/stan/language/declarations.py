"""The variables that a Stan program declares, whose types BridgeStan doesn't give."""

from typing import NamedTuple

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.language.writing import written

OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")


class Declaration(NamedTuple):
    block: str
    kind: str  # "int", "real", "complex" or "tuple"
    array_rank: int
    sizes: tuple[str, ...]  # expressions: the array's, then those of what it holds
    type_name: str  # as it is written, such as "simplex"
    members: tuple["Declaration", ...] = ()  # of a tuple

    @property
    def rank(self) -> int:
        return len(self.sizes)


def read_declarations(tree: t.Tree) -> dict[str, Declaration]:
    return {
        own.name: _described(title, own.type)
        for title in ("data", *OUTPUT_BLOCKS)
        for own in tree.block(title)
        if isinstance(own, t.Declare)
    }


def sizes_of(declared: t.Type) -> list[t.Expression]:
    """One for each dimension, though a square matrix is declared with one for both."""
    is_square = Kind.of(declared).inner_rank > len(declared.sizes)
    return [*filter(None, declared.dimensions), *declared.sizes * (1 + is_square)]


def _described(block: str, declared: t.Type) -> Declaration:
    kind = next((k for k in ("int", "complex", "tuple") if declared.name.startswith(k)), "real")
    sizes = tuple(map(written, sizes_of(declared)))
    members = tuple(_described(block, member) for member in declared.members)
    return Declaration(block, kind, len(declared.dimensions), sizes, declared.name, members)
