"""A program that subtracts some terms of its log likelihood from the target, and reports them.

Which terms those are is data, so one program serves every fold.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.errors import StanVIError
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.passes import building as b
from stanvi.stan.passes.naming import with_fresh_names
from stanvi.stan.recipe import Recipe
from stanvi.terms.pruning import TRANSFORMED, may_jump_out, needed_for, unconstrained
from stanvi.terms.rewriting import statements, tree_of

HELD = "stanvi_held"  # the output: the terms that are held out
OUTPUTS = "generated quantities"
EACH = "for (stanvi_k in 1 : stanvi_count)"  # of the held terms
ROW = "stanvi_places[1, stanvi_k]"  # that term's first index
# Terms far larger than this cancel to rounding errors, which would pass for modes and jumps. So the
# target falls away there, where no draw could predict the observations anyway.
_WALL = "1e10"


def computing(program: Program, name: str) -> t.Tree:
    """With no generated quantities but what `name` needs."""
    tree = tree_of(program)
    return tree.with_blocks({OUTPUTS: _slice(program, tree, name)})


def holding_out(program: Program, name: str) -> t.Tree:
    """The program that subtracts the held terms. It takes the data of `held_data`."""
    tree, rank = tree_of(program), program.declarations[name].rank
    steps = only_held(tuple(map(unconstrained, _slice(program, tree, name))), name)
    term = term_at(name, rank)
    subtracting = (
        f"real stanvi_sum = 0; {EACH} stanvi_sum += {term};"
        f"target += -stanvi_sum - square(stanvi_sum / {_WALL});"
    )
    output = statements(f"vector[stanvi_count] {HELD};")
    return taking_held_data(tree, rank).with_blocks(
        {
            "model": (*tree.block("model"), after(steps, subtracting)),
            OUTPUTS: (*output, after(steps, f"{EACH} {HELD}[stanvi_k] = {term};")),
        }
    )


def term_at(name: str, rank: int) -> str:
    """The code for the held term that `EACH` has come to."""
    return f"{name}[{', '.join(f'stanvi_places[{k + 1}, stanvi_k]' for k in range(rank))}]"


def after(steps: tuple[t.Statement, ...], code: str) -> t.Block:
    """A block of the steps and then the code, whose variables are its own."""
    return with_fresh_names(b.block(*steps, *statements(code)))


def taking_held_data(tree: t.Tree, rank: int) -> t.Tree:
    """The program with the declarations of `held_data`."""
    data = statements(
        f"int stanvi_count, stanvi_rows; array[{rank}, stanvi_count] int stanvi_places;"
        "array[stanvi_rows] int stanvi_is_held;"
    )
    return tree.with_blocks({"data": (*tree.block("data"), *data)})


def subtracted(recipe: Recipe, is_held: AnyArray) -> Loaded:
    """The model without these terms, from a recipe for the program of `holding_out`."""
    return load(replace(recipe, data=recipe.data | held_data(is_held)))


def held_terms(model: Loaded, points: Array) -> Array:
    """The terms that such a model subtracts, with a row for each point."""
    return model.backend.constrain(points, 0)[0][:, -int(model.data["stanvi_count"]) :]


def held_data(is_held: AnyArray) -> dict[str, Any]:
    """`is_held` has the log likelihood's shape. The output is in the order of `terms[is_held]`."""
    return {
        "stanvi_count": np.array(is_held.sum()),
        "stanvi_rows": np.array(len(is_held)),
        "stanvi_places": np.array(is_held.nonzero()) + 1,
        "stanvi_is_held": is_held.reshape(len(is_held), -1).any(axis=1).astype(int),
    }


def data_by_row(program: Program, name: str) -> set[str]:
    """The data that are indexed by the log likelihood's row, in a loop that fills it."""
    tree, found = tree_of(program), set[str | None]()
    for loop in t.found_in(t.For, *tree.block(TRANSFORMED), *tree.block(OUTPUTS)):
        parts = [
            part for part in t.found_in(t.Indexed, loop) if _counters(part)[:1] == (loop.name,)
        ]
        if name in (indexed := set(map(t.variable_in, parts))):
            found |= indexed
    return {each for each in program.declared_in("data") if each in found}


def _slice(program: Program, tree: t.Tree, name: str) -> tuple[t.Statement, ...]:
    """The statements on which it depends, even from within a loop that also makes predictions."""
    kept = needed_for([name], tree.block(OUTPUTS))
    if random := [own for own in t.found_in(t.Call, *kept) if own.name.endswith("_rng")]:
        raise StanVIError(
            f"{name} depends on {random[0].name} at {program.place(random[0].line)}, so it isn't "
            "the likelihood that the model was fitted with"
        )
    return kept


def only_held(steps: tuple[t.Statement, ...], name: str) -> tuple[t.Statement, ...]:
    """Skips the passes of a loop that only fill rows which aren't held out. All of them together
    would cost a gradient ten times what a vectorised likelihood does."""
    return only_where(steps, name, ["stanvi_rows"], "stanvi_is_held[{0}]")


def only_where(
    steps: tuple[t.Statement, ...], name: str, sizes: Sequence[str], condition: str
) -> tuple[t.Statement, ...]:
    """The steps, in which a pass of a loop that only fills one part of `name` has a condition.

    The part has an index for each of these sizes, and those take the place of `{0}` in the code.
    """
    written = {_root(assign.target) for assign in t.found_in(t.Assign, *steps)}
    if any(use.name == name and use not in written for use in t.found_in(t.Name, *steps)):
        return steps

    def guarded(step: t.Statement, counter: str) -> t.Statement:
        assigns = [each for each in t.found_in(t.Assign, step) if name in t.assigned_in(each)]
        local = {each.name for each in t.walk(step) if isinstance(each, t.Declare | t.For)}
        is_alone = t.assigned_in(step) - local == {name} and not may_jump_out(step)
        part, *others = {_counters(each.target)[: len(sizes)] for each in assigns} or [()]
        is_one_part = (
            len(part) == len(sizes) and counter in part and not (others or local & {*part})
        )
        if is_alone and is_one_part:
            # A counter may run beyond its size, where a condition of the user's skips it.
            within = (f"max(1, min({k}, {size}))" for k, size in zip(part, sizes, strict=True))
            (guard,) = statements(f"if ({condition.format(', '.join(within))}) {{}}")
            assert isinstance(guard, t.If)
            return replace(guard, then=b.block(step))
        if isinstance(step, t.Block):
            return b.block(*(guarded(each, counter) for each in step.statements))
        return step

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.For(counter, t.Range(), body):
                return replace(node, body=b.block(guarded(body, counter)))
        return node

    return t.rewritten(b.block(*steps), rule).statements


def _root(target: t.Expression) -> t.Expression:
    return _root(target.base) if isinstance(target, t.Indexed) else target


def _counters(target: t.Expression) -> tuple[str, ...]:
    """Its first indices, for as long as they are names."""
    indices: tuple[t.Expression, ...] = ()
    while isinstance(target, t.Indexed):
        indices = (*target.indices, *indices)
        target = target.base
    names = takewhile(lambda index: isinstance(index, t.Name), indices)
    return tuple(name.name for name in t.found_in(t.Name, *names))
