"""The model that users hand to `fit`."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import bridgestan

from stanvi._typing import Array
from stanvi.errors import StanVIError, one_of, whole_number
from stanvi.stan.backend import Backend
from stanvi.stan.calls import StanCalls
from stanvi.stan.function import FunctionCalls
from stanvi.stan.inputs.values import DataLike, Values, read_values
from stanvi.stan.language.names import bracketed
from stanvi.stan.language.program import Program
from stanvi.stan.recipe import DEFAULT_SEED, ENGINES, Recipe, read_source
from stanvi.support.text import PathLike


class Model:
    """A Stan program with its data. Files are read once, here.

    Parameters
    ----------
    source
        A ``.stan`` file, a compiled BridgeStan library, or a ``bridgestan.StanModel``.
    data
        A dict, or a Stan JSON or R dump file.
    code
        The program's text, in place of `source`.
    engine
        ``"embedded"`` needs no compiler and ``"native"`` compiles with BridgeStan. ``"auto"`` is
        the first, unless the program needs the second.
    include_paths
        Folders to search for ``#include`` files, before the program's own.
    seed
        For random numbers in the transformed data block.
    """

    _backend: Backend
    _recipe: Recipe | None

    def __init__(
        self,
        source: PathLike | bridgestan.StanModel | None = None,
        data: DataLike = None,
        *,
        code: str | None = None,
        engine: str = "auto",
        include_paths: Sequence[PathLike] | PathLike = (),
        seed: int = DEFAULT_SEED,
    ) -> None:
        if (source is None) == (code is None):
            raise StanVIError("give a Stan file or code=, and not both")
        if isinstance(source, bridgestan.StanModel):
            if data is not None:
                raise StanVIError("a bridgestan.StanModel already has its data; leave data= out")
            self._recipe, self._backend, self._name = None, StanCalls(source), source.name()
            return
        folders = [include_paths] if isinstance(include_paths, str | os.PathLike) else include_paths
        if code is not None and not isinstance(code, str):
            raise StanVIError(f"code must be a string, not {type(code).__name__}")
        program = (
            read_source(source, folders)
            if code is None
            else Program.from_code(code, [*folders, Path.cwd()])
        )
        self._build(Recipe(program, engine, seed), read_values(data, "the data"))

    @classmethod
    def from_function(
        cls,
        log_density: Callable[[Array], Any],
        dimension: int,
        *,
        gradient: Callable[[Array], Any] | None = None,
        name: str = "theta",
    ) -> Self:
        """A model from a Python function of a vector of `dimension` unbounded values.

        It returns the log density and its gradient, or only the first if `gradient` is given.
        To reject a point, return ``-inf`` or NaN, or raise ValueError or ArithmeticError.
        The draws are one variable, called `name`.
        """
        if not callable(log_density) or not (gradient is None or callable(gradient)):
            raise StanVIError("log_density and gradient must be functions")
        if not (isinstance(name, str) and name.isidentifier()):
            raise StanVIError(f"name must be a variable's name, not {name!r}")
        size = whole_number("dimension", dimension, 1)
        model = cls.__new__(cls)
        model._recipe, model._name = None, getattr(log_density, "__name__", "function")
        model._backend = FunctionCalls(log_density, gradient, size, name)
        return model

    @property
    def name(self) -> str:
        return self._name

    @property
    def engine(self) -> str:
        """``"embedded"``, ``"native"``, ``"given"`` (a StanModel) or ``"python"``."""
        if self._recipe:
            return self._recipe.engine
        return "python" if isinstance(self._backend, FunctionCalls) else "given"

    @property
    def dimension(self) -> int:
        """How many unconstrained parameters there are."""
        return self._backend.dimension

    @property
    def unconstrained_names(self) -> list[str]:
        """The names of the columns of ``fit.approximation.sample``."""
        return [bracketed(name) for name in self._backend.coordinates]

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.dimension} parameters, {self.engine} engine>"

    def __reduce__(self) -> str | tuple[Any, ...]:
        if self.engine == "given":
            raise StanVIError(
                "a model made from a bridgestan.StanModel can't be pickled; "
                "make it from the Stan file or the library"
            )
        if self._recipe:
            return from_recipe, (self._recipe,)
        return object.__new__, (type(self),), vars(self)

    @property
    def _program(self) -> Program | None:
        return self._recipe.program if self._recipe else None

    def _build(self, recipe: Recipe, values: Values | None) -> None:
        self._recipe, self._backend = recipe.build(values)
        self._name = recipe.name


def from_recipe(recipe: Recipe, values: Values | None = None) -> Model:
    model = Model.__new__(Model)
    model._build(recipe, values)
    return model


def as_model(model: Any, data: DataLike, engine: str | None = None) -> Model:
    """Whatever `fit` and `nuts` take as their first argument."""
    if not isinstance(model, Model):
        return Model(model, data, engine=engine or "auto")
    if engine is not None and one_of("engine", engine, ENGINES) not in ("auto", model.engine):
        raise StanVIError(
            f"this Model uses the {model.engine} engine; pass engine= to Model itself"
        )
    if data is None:
        return model
    if model._recipe is None:
        raise StanVIError("this model has no Stan program or library, so its data are fixed")
    return from_recipe(model._recipe, read_values(data, "the data"))
