"""Long loops in which each step needs the last, as in a filter or a forward algorithm.

The engine unrolls a loop so as to join its steps into operations on vectors. These steps can't be
joined, so it would gain nothing, and take five times the memory that it needs to run them in turn.
"""

from collections.abc import Iterator, Mapping

from stanvi.stan.language import tree as t
from stanvi.stan.language.writing import written
from stanvi.stan.passes.conditions.branches import has_changing_sizes

WHOLE = '"stanvi_whole"'  # the name of a `profile` around a loop that is not to be unrolled
_MOST_UNROLLED = 200_000  # nodes of the syntax tree, for which the engine takes about 100 MB


def marked_if_long(loop: t.For, counts: Mapping[t.For, int]) -> t.Statement:
    """The function returns the loop, in a block that says so if it is a long recurrence.

    `counts` has the number of steps of it and of the loops in it.
    """
    is_long = _unrolled_size(loop, counts) > _MOST_UNROLLED
    return (
        t.Block((loop,), WHOLE)
        if is_long and _is_recurrence(loop) and not has_changing_sizes(loop)
        else loop
    )


def _unrolled_size(node: t.Node, counts: Mapping[t.For, int]) -> int:
    size = 1 + sum(_unrolled_size(child, counts) for child in t.children(node))
    return size * counts.get(node, 1) if isinstance(node, t.For) else size


def _is_recurrence(loop: t.For) -> bool:
    """The function returns whether a step plainly reads what an earlier one has stored.

    A sum that is only added to doesn't count, nor does a variable that each step first sets.
    """
    assignments = list(t.found_in(t.Assign, loop.body))
    local = {declaration.name for declaration in t.found_in(t.Declare, loop.body)}
    for name in t.assigned_in(loop.body) - local - {"target", "jacobian"}:
        stored = [each for each in assignments if t.variable_in(each.target) == name]
        targets = {part for each in stored for part in t.walk(each.target)}
        uses = list(_uses(loop.body, name))
        read = [use for use in uses if use not in targets]
        if places := {place for each in stored if (place := _place(each.target, loop.name))}:
            if any(_place(use, loop.name) not in (None, *places) for use in read):
                return True
        elif read and _is_real_work(stored, name):
            is_set_first = uses[0] is stored[0].target and stored[0].operator == "="
            if not is_set_first:
                return True
    return False


def _is_real_work(assignments: list[t.Assign], name: str) -> bool:
    """The function returns whether they do more than count or add up, as `k = k + 1` does."""

    def is_adding(assignment: t.Assign) -> bool:
        match assignment:
            case t.Assign(operator="+=" | "-="):
                return name not in t.names_in(assignment.value)
            case t.Assign(target, "=", t.Binary(left, "+" | "-", right)):
                return written(left) == written(target) and name not in t.names_in(right)
        return False

    return not all(map(is_adding, assignments))


def _uses(node: t.Node, name: str) -> Iterator[t.Expression]:
    """The function yields the variable with its indices wherever it stands, in running order."""
    if isinstance(node, t.Name | t.Indexed) and t.variable_in(node) == name:
        yield node
        return
    children = t.children(node)
    for child in reversed(children) if isinstance(node, t.Assign) else children:
        yield from _uses(child, name)


def _place(use: t.Expression, counter: str) -> str | None:
    """The function returns the text of the first index that has the loop's counter in it."""
    indices = (index for indexed in t.found_in(t.Indexed, use) for index in indexed.indices)
    return next((written(index) for index in indices if counter in t.names_in(index)), None)
