"""Refuses, by name, what the embedded engine is not known to get right."""

from stanvi.stan.engines.complaints import UnsupportedProgramError
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kind
from stanvi.stan.language.program import Program
from stanvi.stan.passes.building import is_temporary
from stanvi.stan.passes.dependence import Dependence
from stanvi.stan.passes.functions import mentioned_in, recursive
from stanvi.stan.passes.naming import as_written


def check_sizing(running: Program, is_inlined: bool) -> None:
    """Under a condition that varies, the engine corrupts its memory where a container takes its
    sizes from a call that was not inlined."""
    tree = running.tree
    apart = recursive(tree) if is_inlined else {own.name for own in tree.functions}
    if not apart:
        return
    empty = {own.name for own in t.found_in(t.Declare, tree) if is_temporary(own)}
    sizing = [
        own
        for own in t.found_in(t.Assign, tree)
        if isinstance(own.target, t.Name) and own.target.name in empty
    ]
    inlined = [own for own in tree.functions if own.name not in apart and Kind.of(own.result).rank]
    uncertain = Dependence(tree, counting_reals=True).under_conditions()
    for statement in uncertain.intersection([*sizing, *t.found_in(t.Jump, *inlined)]):
        if called := apart.intersection(mentioned_in(statement)):
            raise UnsupportedProgramError(
                f"under a condition on a parameter, it passes on a container made from the result of {as_written(min(called))}, "
                f"which {'is recursive' if is_inlined else 'is too large to inline'}"
            )
