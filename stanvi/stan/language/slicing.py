"""A program with only those generated quantities that some variables need."""

from collections.abc import Collection

from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program

_BLOCK = "generated quantities"


def keeping(program: Program, variables: Collection[str]) -> Program:
    statements = program.tree.block(_BLOCK)
    dropped = {own: _written(own) for own in statements}
    quantities = set(program.declared_in(_BLOCK))
    needed = quantities.intersection(variables)
    while kept := [own for own, names in dropped.items() if names & needed]:
        for own in kept:
            del dropped[own]
            needed |= quantities & t.names_in(own)
    rest = tuple(own for own in statements if own not in dropped)
    return program.with_tree(program.tree.with_blocks({_BLOCK: rest}) if dropped else program.tree)


def _written(statement: t.Statement) -> set[str]:
    return {statement.name} if isinstance(statement, t.Declare) else t.assigned_in(statement)
