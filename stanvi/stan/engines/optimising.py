"""Where Stan's optimiser would make a program slow to load, and how to keep it from doing so.

Without it no function is inlined, and the engine has more faults in those. So it is skipped only if
all are plain: they draw nothing, add nothing to the target and drop no constants.
"""

from functools import cache

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS
from stanvi.stan.passes import building as b
from stanvi.stan.passes import functions

_MOST_STATEMENTS = 700  # in the blocks, with calls inlined, beyond which it takes 1 to 6 s
_NESTING = 40  # of the ballast's branches, since the limit is on statements times their depth
_STATEMENTS = 600  # in the ballast


def _inlined_size(tree: t.Tree) -> int:
    """The function returns how many statements run for each draw, with every call inlined."""
    apart = functions.recursive(tree) | {given.name for given in functions.given_by_name(tree)}
    bodies = {function.name: function for function in tree.functions if function.name not in apart}
    sizes = dict[str, int]()

    def size_of(*nodes: t.Node) -> int:
        statements = sum(not isinstance(node, t.Block) for node in t.found_in(t.Statement, *nodes))
        called = [name for name in functions.mentioned_in(*nodes) if name in bodies]
        for name in called:
            if name not in sizes:
                sizes[name] = size_of(bodies[name])
        return statements + sum(sizes[name] for name in called)

    with t.deep_recursion():
        return size_of(*(statement for title in t.TITLES[4:] for statement in tree.block(title)))


def is_better_unoptimised(tree: t.Tree) -> bool:
    """The function returns whether the optimiser would take seconds, and can be done without.

    Its time grows with about the square of a block's size, once every call in it is inlined.
    """
    return _inlined_size(tree) > _MOST_STATEMENTS and all(map(_is_plain, tree.functions))


def with_ballast(tree: t.Tree) -> t.Tree:
    """The function returns the tree with a large function that is never called.

    The compiler has no switch for its optimiser, but leaves it out if any function is that large.
    """
    return tree.with_blocks({"functions": (*tree.functions, _ballast())})


def _is_plain(function: t.Function) -> bool:
    return not function.name.endswith((*EFFECTS, *functions.DENSITIES))


@cache
def _ballast() -> t.Function:
    flag = t.Name("stanvi_flag")
    body = t.Block((t.Evaluate(b.call("print", flag)),) * _STATEMENTS)
    for _ in range(_NESTING):
        body = b.block(t.If(flag, body))
    parameter = t.Declare(t.Type("int"), flag.name)
    return t.Function(t.Type("void"), "stanvi_ballast", (parameter,), body)
