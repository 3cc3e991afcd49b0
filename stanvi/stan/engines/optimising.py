"""Where Stan's optimiser would make a program slow to load, and how to keep it from doing so.

The engine has more faults in functions that are not inlined. So only plain ones are left as they
are: those that draw nothing, add nothing to the target and drop no constants.
"""

from functools import cache

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import EFFECTS, Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes import functions
from stanvi.stan.passes.dependence import dependence_in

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


def with_gathers_made_once(tree: t.Tree) -> t.Tree:
    """The function returns the tree with no function inlined that is given `k[rows]` to loop over.

    Inlined, it would gather all those integers again for each one that it reads. The compiler
    inlines no function that has an overload.
    """
    gathered, overloads = _gathered_parameters(tree), list[t.Function]()
    for name, function in functions.unambiguous(tree).items() if gathered else ():
        in_loops = t.found_in(t.Indexed, *t.found_in(t.For, function))
        if gathered.isdisjoint(map(t.variable_in, in_loops)):
            continue
        within = functions.run_within(tree, function)
        uncertain = dependence_in(tree, counting_reals=True).under_conditions()
        is_plain = all(_is_plain(node) for node in within if isinstance(node, t.Function))
        if is_plain and within.isdisjoint(uncertain):
            overloads += b.parsed(f"real {name}(array[,,,,,,,] real stanvi_unused) {{ return 0; }}")
    return tree.with_blocks({"functions": (*tree.functions, *overloads)}) if overloads else tree


def _gathered_parameters(tree: t.Tree) -> set[str]:
    """The function returns the parameters that are given integers picked by an array of indices."""
    kinds, given = Kinds(tree), list(functions.arguments_in(tree))
    gathered = {
        parameter
        for _, parameter, value in given
        if isinstance(value, t.Indexed) and kinds.of(value).name == "int"
        if any(not (isinstance(k, t.Range) or kinds.is_single(k)) for k in value.indices)
    }
    passed = [(value.name, parameter) for _, parameter, value in given if isinstance(value, t.Name)]
    while more := {parameter for name, parameter in passed if name in gathered} - gathered:
        gathered |= more
    return gathered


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
