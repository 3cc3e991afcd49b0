"""A program that subtracts some terms of its log likelihood from the target, and reports them.

Which terms those are is data, so one program serves every fold.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stanvi._typing import AnyArray
from stanvi.errors import StanVIError
from stanvi.stan.language import tree as t
from stanvi.stan.language.declarations import sizes_of
from stanvi.stan.language.kinds import Kind
from stanvi.stan.language.program import Program
from stanvi.stan.passes import building as b
from stanvi.stan.passes.naming import with_fresh_names
from stanvi.terms.rewriting import statements, tree_of

HELD = "stanvi_held"  # the output: the terms that are held out
_OUTPUTS = "generated quantities"
# Terms far larger than this cancel to rounding errors, which would pass for modes and jumps. So the
# target falls away there, where no draw could predict the observations anyway.
_WALL = "1e10"


def computing(program: Program, name: str) -> t.Tree:
    """With no generated quantities but what `name` needs."""
    tree = tree_of(program)
    return tree.with_blocks({_OUTPUTS: _slice(program, tree, name)})


def holding_out(program: Program, name: str) -> t.Tree:
    """It takes the data of `held_data`."""
    tree, rank = tree_of(program), program.declarations[name].rank
    steps = _only_held(tuple(map(_local, _slice(program, tree, name))), name)
    term = f"{name}[{', '.join(f'stanvi_places[{k + 1}, stanvi_k]' for k in range(rank))}]"

    def after_steps(code: str) -> t.Block:
        return with_fresh_names(b.block(*steps, *statements(code)))

    each = "for (stanvi_k in 1 : stanvi_count)"
    subtracting = (
        f"real stanvi_sum = 0; {each} stanvi_sum += {term};"
        f"target += -stanvi_sum - square(stanvi_sum / {_WALL});"
    )
    data = statements(
        f"int stanvi_count, stanvi_rows; array[{rank}, stanvi_count] int stanvi_places;"
        "array[stanvi_rows] int stanvi_is_held;"
    )
    output = statements(f"vector[stanvi_count] {HELD};")
    return tree.with_blocks(
        {
            "data": (*tree.block("data"), *data),
            "model": (*tree.block("model"), after_steps(subtracting)),
            _OUTPUTS: (*output, after_steps(f"{each} {HELD}[stanvi_k] = {term};")),
        }
    )


def held_data(is_held: AnyArray) -> dict[str, Any]:
    """`is_held` has the log likelihood's shape. The output is in the order of `terms[is_held]`."""
    return {
        "stanvi_count": np.array(is_held.sum()),
        "stanvi_rows": np.array(len(is_held)),
        "stanvi_places": np.array(is_held.nonzero()) + 1,
        "stanvi_is_held": is_held.reshape(len(is_held), -1).any(axis=1).astype(int),
    }


def _slice(program: Program, tree: t.Tree, name: str) -> tuple[t.Statement, ...]:
    """The statements on which it depends, even from within a loop that also makes predictions."""
    whole, needed = b.block(*tree.block(_OUTPUTS)), {name}
    with t.deep_recursion():
        while more := t.names_in(kept := _needed_of(whole, needed)) - needed:
            needed |= more
    if random := [own for own in t.found_in(t.Call, kept) if own.name.endswith("_rng")]:
        raise StanVIError(
            f"{name} depends on {random[0].name} at {program.place(random[0].line)}, so it isn't "
            "the likelihood that the model was fitted with"
        )
    return kept.statements


def _needed_of(block: t.Block, needed: set[str]) -> t.Block:
    def is_needed(own: t.Statement) -> bool:
        if isinstance(own, t.Declare):
            return own.name in needed
        return bool(needed & t.assigned_in(own)) or _may_jump_out(own)

    def pruned(node: Any) -> Any:
        if isinstance(node, t.Block):
            node = t.Block(tuple(filter(is_needed, node.statements)), line=node.line)
        return t.with_children(node, pruned) if isinstance(node, t.Statement) else node

    return pruned(block)


def _may_jump_out(node: t.Node) -> bool:
    inner = () if isinstance(node, t.For | t.While | t.Expression) else t.children(node)
    return isinstance(node, t.Jump) or any(map(_may_jump_out, inner))


def _local(own: t.Statement) -> t.Statement:
    """A local variable can have no constraint."""
    if not isinstance(own, t.Declare) or own.type.members:
        return own
    return replace(own, type=Kind.of(own.type).sized(sizes_of(own.type)))


def _only_held(steps: tuple[t.Statement, ...], name: str) -> tuple[t.Statement, ...]:
    """Skips the passes of a loop that only fill rows which aren't held out. All of them together
    would cost a gradient ten times what a vectorised likelihood does."""
    written = {_root(own.target) for own in t.found_in(t.Assign, *steps)}
    if any(own.name == name and own not in written for own in t.found_in(t.Name, *steps)):
        return steps

    def guarded(own: t.Statement, row: str) -> t.Statement:
        assigns = [each for each in t.found_in(t.Assign, own) if name in t.assigned_in(each)]
        local = {each.name for each in t.found_in(t.Declare, own)}
        is_alone = t.assigned_in(own) - local == {name} and not _may_jump_out(own)
        if is_alone and all(_row_of(each.target) == row for each in assigns):
            # The counter may run beyond the rows, where a condition of the user's skips it.
            (guard,) = statements(f"if (stanvi_is_held[max(1, min({row}, stanvi_rows))]) {{}}")
            assert isinstance(guard, t.If)
            return replace(guard, then=b.block(own))
        if isinstance(own, t.Block):
            return b.block(*(guarded(each, row) for each in own.statements))
        return own

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.For(row, t.Range(), body):
                return replace(node, body=b.block(guarded(body, row)))
        return node

    return t.rewritten(b.block(*steps), rule).statements


def _root(target: t.Expression) -> t.Expression:
    return _root(target.base) if isinstance(target, t.Indexed) else target


def _row_of(target: t.Expression) -> str | None:
    """Its first index, if that is a name."""
    match target:
        case t.Indexed(t.Name(), (t.Name(row), *_)):
            return row
        case t.Indexed(t.Indexed() as base):
            return _row_of(base)
    return None
