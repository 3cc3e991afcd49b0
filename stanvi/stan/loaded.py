"""A model as the rest of stanvi sees it, and how one is built from its recipe.

The way is from the source, through the passes and the engine, to the checks.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError, as_list
from stanvi.stan.backend import Backend
from stanvi.stan.calls import StanCalls
from stanvi.stan.checks.joining import cross_checked
from stanvi.stan.checks.mistakes import Mistakes
from stanvi.stan.checks.shapes import check_shapes
from stanvi.stan.engines import native
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.engines.messages import UnsupportedProgramError, explained
from stanvi.stan.engines.printing import captured_prints
from stanvi.stan.inputs.values import Values
from stanvi.stan.language.declarations import OUTPUT_BLOCKS, Declaration
from stanvi.stan.language.names import variable_of
from stanvi.stan.language.program import Program
from stanvi.stan.language.slicing import keeping
from stanvi.stan.passes.solvers import with_few_steps
from stanvi.stan.recipe import Recipe

Variables = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Loaded:
    name: str
    engine: str  # "embedded", "native", "given" (a StanModel) or "python"
    backend: Backend
    recipe: Recipe | None = None
    running: Program | None = None  # as the engine has it: with supplements, or fewer outputs
    is_whole: bool = True  # it has all its generated quantities

    @property
    def dimension(self) -> int:
        return self.backend.dimension

    @property
    def program(self) -> Program | None:
        return self.recipe.program if self.recipe else None

    @property
    def declarations(self) -> dict[str, Declaration]:
        return self.program.declarations if self.program else {}

    @property
    def data(self) -> dict[str, Any]:
        return self.recipe.data if self.recipe else {}

    @cached_property
    def probe(self) -> Backend | None:
        """The same density, but that it rejects where an ODE solver crawls. None if there is no
        solver, or the model would have to be compiled again."""
        if not (self.recipe and self.running and self.engine == "embedded"):
            return None
        if "ode_" not in self.running.code or (tree := with_few_steps(self.running.tree)) is None:
            return None
        program, data = self.running.with_tree(tree).without_quantities(), self.recipe.data
        try:
            return StanCalls(interpreted(program, data, self.recipe.seed), program, data)
        except RuntimeError:  # as when the transformed data need more steps
            return None

    def keeping(self, variables: Variables) -> "Loaded":
        """A model that spends no time on other generated quantities, if that can be had cheaply."""
        if variables is None or not (self.is_whole and isinstance(self.backend, StanCalls)):
            return self
        if self.recipe and self.engine == "embedded":  # which computes every output, asked or not
            is_fewer = _sliced(self.recipe, variables) != self.program
            return load(self.recipe, None, variables) if is_fewer else self
        fewer = self.backend.without_quantities()
        is_enough = set(as_list(variables)) <= set(map(variable_of, fewer.columns))
        return replace(self, backend=fewer, is_whole=False) if is_enough else self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.engine == "given":
            raise StanVIError(
                "a model made from a bridgestan.StanModel can't be pickled; "
                "make it from the Stan file or the library"
            )
        if self.recipe:
            return load, (self.recipe,)
        return type(self), (self.name, self.engine, self.backend)


class GuardedCalls(StanCalls):
    """These calls stop at a mistake, which the embedded engine takes for a rejection."""

    def __init__(self, source: Program, data: dict[str, Any], seed: int) -> None:
        self.mistakes = Mistakes(source, data, seed)
        model, self.running = self.mistakes.built()
        shorter = self.mistakes.program.without_quantities()
        super().__init__(model, self.running, data, lambda: cross_checked(shorter, data, seed)[0])

    def log_density(self, points: Array) -> Array:
        values = super().log_density(points)
        self._read_rejections(points, values)
        return values

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = super().log_density_gradient(points)
        self._read_rejections(points, values)
        return values, gradients

    def constrain(self, points: Array, seed: int) -> tuple[Array, list[str]]:
        rows, failures = super().constrain(points, seed)
        for said in dict.fromkeys(failures):
            self.mistakes.raise_if_any(said, points[np.isnan(rows).any(axis=1)])
        return rows, failures

    def _read_rejections(self, points: Array, values: Array) -> None:
        """A wrong index is left to the draws, since searches go where no sampler would."""
        for point in points[values == -np.inf] if self.mistakes.has_guards else ():
            with captured_prints():
                said = self.rejection(point)
            self.mistakes.raise_if_guarded(said or "")


def load(recipe: Recipe, values: Values | None = None, variables: Variables = None) -> Loaded:
    """With `values` in place of the recipe's data, and only the outputs that `variables` need."""
    if recipe.program:
        recipe.program.check()
    recipe = recipe if values is None else recipe.with_data(values)
    source = _sliced(recipe, variables)
    try:
        engine, calls, running = _constructed(recipe, source)
        if values and isinstance(source, Program) and engine == "embedded":
            check_shapes(source, recipe.data, values.source)
    except RuntimeError as error:
        given = values or Values(recipe.data, "the data")
        raise explained(str(error), recipe.program, recipe.data, given) from None
    # The user's arrays are copied only now, once the engine has given back its working memory.
    recipe = replace(recipe, data=deepcopy(recipe.data) if values else recipe.data)
    if engine == "embedded":  # "auto" stays otherwise, as a rewriting may need no compiler
        recipe = replace(recipe, engine=engine)
    else:
        source = recipe.source
    return Loaded(recipe.name, engine, calls, recipe, running, source == recipe.source)


def _sliced(recipe: Recipe, variables: Variables) -> Program | Path:
    """A name that is wrong leaves it whole, so that the message can list the right ones."""
    program = recipe.program
    if variables is None or program is None or recipe.engine == "native":
        return recipe.source
    is_known = set(as_list(variables)) <= set(program.declared_in(*OUTPUT_BLOCKS))
    return keeping(program, as_list(variables)) if is_known else program


def _constructed(recipe: Recipe, source: Program | Path) -> tuple[str, StanCalls, Program | None]:
    data, seed = recipe.data, recipe.seed
    if isinstance(source, Path):
        return "native", StanCalls(native.load_library(source, data, seed), data=data), None
    if recipe.engine != "native":
        try:
            calls = GuardedCalls(source, data, seed)
            return "embedded", calls, calls.running
        except UnsupportedProgramError as reason:
            if recipe.engine == "embedded" or native.toolchain() is None:
                raise _beyond_embedded(source, recipe, reason) from None
    whole = recipe.program or source  # so that one build serves every choice of variables
    model = native.load_library(native.build_library(whole), data, seed)
    return "native", StanCalls(model, whole, data), whole


def _beyond_embedded(
    program: Program, recipe: Recipe, reason: UnsupportedProgramError
) -> StanVIError:
    way_round = ""
    if reason.in_outputs:
        with suppress(UnsupportedProgramError, RuntimeError):
            cross_checked(program.without_quantities(), recipe.data, recipe.seed)
            way_round = (
                "That is only in its generated quantities. To fit without them, make the model "
                "with Model(..., generated_quantities=False), or give the file to fit with "
                "variables= (--variables) naming what to keep. "
            )
    return StanVIError(
        f"the embedded engine can't run {program.label}: {reason.located_in(program)}. {way_round}"
        f'The native engine (engine="native") runs all of Stan. {native.SET_UP}'
    )
