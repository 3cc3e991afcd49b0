"""What the rewrites share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stanvi.errors import StanVIError
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.loaded import Loaded
from stanvi.stan.passes import building as b
from stanvi.stan.passes.lowering import prepared
from stanvi.stan.passes.naming import start_numbering
from stanvi.stan.recipe import Recipe


def program_of(model: Loaded, purpose: str) -> Program:
    if model.program is None:
        raise StanVIError(f"{purpose} needs a model made from a Stan program")
    return model.program


def tree_of(program: Program) -> t.Tree:
    """In which no two variables share a name."""
    start_numbering(program.code)
    with t.deep_recursion():
        return prepared(program.tree)


def statements(code: str) -> tuple[t.Statement, ...]:
    (function,) = b.parsed(f"void stanvi() {{ {code} }}")
    assert function.body
    return function.body.statements


def recipe_for(model: Loaded, tree: t.Tree, data: Mapping[str, Any] | None = None) -> Recipe:
    """The function returns a recipe for this tree, with these `data` beside the model's.

    Unless the user chose the native engine, it is compiled only if the tree itself needs that.
    """
    assert model.recipe and model.program
    return replace(
        model.recipe,
        source=model.program.with_tree(tree),
        engine="native" if model.recipe.engine == "native" else "auto",
        data={**model.data, **(data or {})},
    )
