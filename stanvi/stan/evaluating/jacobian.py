"""A model's density without the Jacobian of its constraints.

The embedded engine can't leave that out, so there it is found by itself and subtracted.
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.stan.backend import Backend
from stanvi.stan.calls import StanCalls
from stanvi.stan.language import tree as t
from stanvi.stan.loaded import Loaded, load
from stanvi.target import Target


def density_of(model: Loaded, jacobian: bool) -> Target:
    """The function returns the model's density, with its Jacobian or without."""
    backend = model.backend
    if jacobian or not isinstance(backend, StanCalls):  # a Python function has no constraints
        return backend
    if model.engine == "embedded":
        return _Difference(backend, constraints_alone(model))
    without = backend.without_jacobian()
    if model.engine == "given" and (refusal := _refusal(without, backend)):
        raise StanVIError(f"this StanModel doesn't take jacobian=False: {refusal}")
    return without


def _refusal(without: Backend, whole: Backend) -> str | None:
    """The function returns a user's own model's complaint, which would pass for a rejection."""
    origin = np.zeros(whole.dimension)
    try:
        said = without.rejection(origin)
    except TypeError as error:  # from a subclass whose method has no such option
        return str(error)
    return said if said != whole.rejection(origin) else None


def constraints_alone(model: Loaded) -> Backend:
    """The function returns a model of the same parameters, whose density is their Jacobian."""
    assert model.recipe and model.program
    alone = model.program.with_tree(_only_jacobian(model.program.tree))
    return load(replace(model.recipe, source=alone, engine="auto")).backend


def _only_jacobian(tree: t.Tree) -> t.Tree:
    """Transformed parameters stay if they add to it, but not what their functions add to target."""
    derived = tree.block("transformed parameters")
    adds = "jacobian" in t.assigned_in(*derived) or any(
        call.name.endswith("_jacobian") for call in t.found_in(t.Call, *derived)
    )

    def without_target(node: t.Node) -> t.Node | list[t.Node]:
        is_added = isinstance(node, t.Assign) and t.variable_in(node.target) == "target"
        return [] if is_added or isinstance(node, t.Tilde) else node

    blocks = {"transformed parameters": derived * adds, "model": (), "generated quantities": ()}
    return t.rewritten(tree.with_blocks(blocks), without_target)


class _Difference:
    def __init__(self, whole: Target, part: Target) -> None:
        self._whole, self._part, self.dimension = whole, part, whole.dimension

    def log_density(self, points: Array) -> Array:
        return _less(self._whole.log_density(points), self._part.log_density(points))

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self._whole.log_density_gradient(points)
        less, slopes = self._part.log_density_gradient(points)
        return _less(values, less), _less(gradients, slopes)


def _less(whole: Array, part: Array) -> Array:
    """The function returns the difference, but keeps what isn't finite, such as a rejection."""
    return np.subtract(whole, part, out=whole, where=np.isfinite(whole))
