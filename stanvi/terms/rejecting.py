"""The statements by which a program refuses a point outright."""

from collections.abc import Collection

from stanvi.stan.language import tree as t
from stanvi.stan.passes import building as b
from stanvi.terms.pruning import TRANSFORMED, is_constrained, unconstrained, without, zeroed
from stanvi.terms.reading import Terms


def is_refusal(node: t.Node) -> bool:
    """Whether it is a `reject`, or adds `negative_infinity()` to the target."""
    match node:
        case t.Evaluate(t.Call("reject")):
            return True
        case t.Assign(t.Name("target"), _, t.Call("negative_infinity")):
            return True
    return False


def refusals_of(tree: t.Tree, data: Collection[str]) -> dict[t.Node, t.Expression]:
    """The refusals that turn on one element of these data, each with that element's index."""
    found: dict[t.Node, t.Expression] = {}
    for branch in t.found_in(t.If, *tree.block(TRANSFORMED), *tree.block("model")):
        for element in t.found_in(t.Indexed, branch.condition):
            if isinstance(element.base, t.Name) and element.base.name in data:
                found |= dict.fromkeys(filter(is_refusal, t.walk(branch)), element.indices[0])
    return found


def words_of_functions(tree: t.Tree) -> list[str]:
    """What the program's functions say as they reject, but not a density of what it is of."""
    rejects = {node for node in t.walk(*tree.functions) if is_refusal(node)}
    for density in (each for each in tree.functions if each.name.endswith(("_lpdf", "_lpmf"))):
        for branch in t.found_in(t.If, density):
            if density.parameters[0].name in t.names_in(branch.condition):
                rejects -= set(t.walk(branch))
    texts = (literal.text for literal in t.found_in(t.Literal, *rejects))
    return sorted(text[1:-1] for text in texts if text.startswith('"') and text[1:-1].strip())


def prior_programs(terms: Terms, places: Collection[int]) -> tuple[t.Tree, t.Tree | None]:
    """A program with only the terms at these places, which refuses nothing; and one with no terms,
    which throws wherever the original refuses a point. The second is None if it never would.

    A refusal that turns on an outcome is the likelihood's, and so is in neither.
    """
    tree = terms.tree
    outcomes = t.names_in(*(e for term in terms.terms if term.is_of_data for e in term.subjects))
    observed = refusals_of(tree, outcomes & set(terms.model.data))
    running = (*tree.functions, *tree.block(TRANSFORMED), *tree.block("model"))
    refusals = [node for node in t.walk(*running) if is_refusal(node)]
    others = {term.source for place, term in enumerate(terms.terms) if place not in places}
    loose = tree.with_blocks({TRANSFORMED: tuple(map(unconstrained, tree.block(TRANSFORMED)))})
    free = without(loose, {*others, *refusals})

    def throwing(node: t.Node) -> t.Node:
        if isinstance(node, t.Assign) and is_refusal(node) and node not in observed:
            said = t.Literal('"the target gets negative_infinity()"')
            return t.Evaluate(b.call("reject", said), line=node.line)
        return node

    if set(refusals) <= set(observed) and not any(map(is_constrained, tree.block(TRANSFORMED))):
        return free, None
    sources = {term.source for term in terms.terms}
    return free, zeroed(t.rewritten(tree, throwing), {*sources, *observed})
