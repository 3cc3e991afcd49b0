"""The passes, in their order."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from stanvi.stan.language import tree as t
from stanvi.stan.passes import (
    effects,
    functions,
    indexing,
    jumps,
    naming,
    spelling,
)
from stanvi.stan.passes.calls import constants, recursion, values
from stanvi.stan.passes.conditions import branches, hiding
from stanvi.stan.passes.loops import heads, pieces, terms

Pass = Callable[[t.Tree], t.Tree]


class Effort(IntEnum):
    """The later rewrites may slow a program, and so wait until the engine has refused it."""

    NEEDED = 0
    SPELLED_OUT = 1  # indices, integers and assignments
    WITNESSED = 2  # every branch has an effect
    LAST = 3  # the transformed parameters are computed twice, and empty arrays not at all
    SPARING = 4  # and indices are not spelled out, since that copies empty arrays
    APART = 5  # no function is inlined


class Plan(NamedTuple):
    effort: Effort = Effort.NEEDED
    depth: int = 0  # to which recursion is written out, if it is
    is_undivided: bool = False  # the engine is kept from joining the steps of any loop


def prepared(tree: t.Tree) -> t.Tree:
    """As every other pass takes it."""
    return naming.unique_names(functions.only_reached(tree))


def lowered(tree: t.Tree, plan: Plan, is_inlined: bool) -> t.Tree:
    """`is_inlined` is whether Stan's compiler will inline the program's functions."""
    effort, depth, is_undivided = plan
    is_spelled_out = effort >= Effort.SPELLED_OUT
    is_last = effort >= Effort.LAST
    spells_indices = is_spelled_out and effort != Effort.SPARING
    passes: list[tuple[bool, Pass]] = [
        (True, functions.without_overloads),
        (True, functions.with_copies_for_solvers),
        (depth > 0, partial(recursion.unrolled, depth=depth)),
        (True, effects.effects_before_prints),
        (True, heads.counted_loops),
        (True, constants.without_data_densities),
        (True, terms.summed_targets),
        (True, terms.unfused_densities),
        (True, indexing.joined_indices),
        (True, indexing.integer_rows_by_loops),
        (is_last, spelling.without_empty_parts),
        (True, indexing.closed_ranges),
        (True, partial(indexing.indices_by_loops, everywhere=spells_indices)),
        (True, partial(branches.choices_by_branches, everywhere=is_spelled_out)),
        (is_spelled_out, spelling.plain_integers),
        (is_spelled_out, partial(spelling.plain_assignments, skips_empty=is_last)),
        (is_spelled_out, spelling.guarded_outcomes),
        (True, partial(values.builtins_by_value, everywhere=is_spelled_out)),
        (True, jumps.without_jumps),
        (is_spelled_out, heads.counted_whiles),
        (True, heads.plain_heads),
        (True, values.without_voids),
        (True, partial(spelling.target_in_model, always=is_last)),
        (True, constants.with_data_shown),
        (True, recursion.recursion_by_arrays),
        (is_inlined, partial(values.by_value, spares_nested=is_last)),
        (True, heads.loops_from_one),
        (True, indexing.with_empty_indices_set),
        (True, partial(branches.whole_statements, everywhere=is_spelled_out)),
        (True, branches.steady_branches),
        (True, branches.whole_loops),
        (True, pieces.whole_recurrences),
        (is_undivided, pieces.undivided_loops),
        (True, hiding.hidden_constants),
        (True, indexing.without_aliases),
        (True, branches.visible_targets),
        (True, terms.with_a_term_in_each_step),
        (True, terms.guarded_loops),
        (True, effects.kept_draws),
        (True, effects.kept_checks),
        (effort >= Effort.WITNESSED, spelling.without_idle_branches),
        (effort >= Effort.WITNESSED, spelling.witnessed_branches),
        (effort >= Effort.WITNESSED, hiding.hidden_constants),
        (True, pieces.measured_apart),
        (True, functions.only_reached),
        (True, partial(functions.in_calling_order, inlines=effort < Effort.APART)),
    ]
    for is_wanted, rewrite in passes:
        tree = rewrite(tree) if is_wanted else tree
    return tree
