"""The model that users hand to `fit`."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import bridgestan

from stanvi._typing import Array
from stanvi.errors import StanVIError, one_of, whole_number
from stanvi.stan.calls import StanCalls
from stanvi.stan.function import FunctionCalls
from stanvi.stan.inputs.values import DataLike, read_values
from stanvi.stan.language.names import bracketed
from stanvi.stan.language.program import Program
from stanvi.stan.loaded import Loaded, Variables, load
from stanvi.stan.recipe import DEFAULT_SEED, ENGINES, Recipe, read_source
from stanvi.support.text import PathLike


class Model:
    """A Stan program with its data. Files are read once, here.

    Parameters
    ----------
    source
        A ``.stan`` file, a compiled BridgeStan library, or a ``bridgestan.StanModel``.
    data
        A dict or a DataFrame; or a Stan JSON, R dump, CSV or Excel file. A table's columns are
        the variables of the same names, and the sizes that they are declared with follow.
    code
        The program's text, in place of `source`.
    engine
        ``"embedded"`` needs no compiler and ``"native"`` compiles with BridgeStan. ``"auto"`` is
        the first, unless the program needs the second.
    include_paths
        Folders to search for ``#include`` files, before the program's own.
    seed
        For random numbers in the transformed data block.
    generated_quantities
        False leaves that block out.
    """

    def __init__(
        self,
        source: PathLike | bridgestan.StanModel | None = None,
        data: DataLike = None,
        *,
        code: str | None = None,
        engine: str = "auto",
        include_paths: Sequence[PathLike] | PathLike = (),
        seed: int = DEFAULT_SEED,
        generated_quantities: bool = True,
    ) -> None:
        if (source is None) == (code is None):
            raise StanVIError("give a Stan file or code=, and not both")
        if isinstance(source, bridgestan.StanModel):
            if data is not None:
                raise StanVIError("a bridgestan.StanModel already has its data; leave data= out")
            calls = (
                StanCalls(source)
                if generated_quantities
                else StanCalls(source).without_quantities()
            )
            self._loaded = Loaded(source.name(), "given", calls)
            return
        folders = [include_paths] if isinstance(include_paths, str | os.PathLike) else include_paths
        if code is not None and not isinstance(code, str):
            raise StanVIError(f"code must be a string, not {type(code).__name__}")
        program = (
            read_source(source, folders)
            if code is None
            else Program.from_code(code, [*folders, Path.cwd()])
        )
        if not generated_quantities:
            if not isinstance(program, Program):
                raise StanVIError("a library's generated quantities are left out with variables=")
            program = program.without_quantities()
        self._loaded = load(Recipe(program, engine, seed), read_values(data, "the data"))

    @classmethod
    def from_function(
        cls,
        log_density: Callable[[Array], Any],
        dimension: int,
        *,
        gradient: Callable[[Array], Any] | None = None,
        name: str = "theta",
    ) -> "Model":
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
        calls = FunctionCalls(log_density, gradient, size, name)
        return wrapped(Loaded(getattr(log_density, "__name__", "function"), "python", calls))

    @property
    def name(self) -> str:
        """That of its file, without the suffix."""
        return self._loaded.name

    @property
    def engine(self) -> str:
        """``"embedded"``, ``"native"``, ``"given"`` (a StanModel) or ``"python"``."""
        return self._loaded.engine

    @property
    def dimension(self) -> int:
        """How many unconstrained parameters there are."""
        return self._loaded.dimension

    @property
    def unconstrained_names(self) -> list[str]:
        """The names of the columns of ``fit.approximation.sample``."""
        return [bracketed(name) for name in self._loaded.backend.coordinates]

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.dimension} parameters, {self.engine} engine>"


_SHELLS = WeakValueDictionary[int, Model]()


def wrapped(loaded: Loaded) -> Model:
    """The user's own `Model`, if it is still there."""
    if (model := _SHELLS.get(id(loaded))) is None:
        model = _SHELLS[id(loaded)] = Model.__new__(Model)
        model._loaded = loaded
    return model


def opened(
    model: Any, data: DataLike = None, engine: str | None = None, variables: Variables = None
) -> Loaded:
    """From whatever `fit` and `nuts` take as their first argument.

    If it has to be built, it gets only the generated quantities that `variables` need.
    """
    if isinstance(model, bridgestan.StanModel):
        return opened(Model(model, data))
    if not isinstance(model, Model | Loaded):
        recipe = Recipe(read_source(model), engine or "auto")
        return load(recipe, read_values(data, "the data"), variables)
    loaded = model._loaded if isinstance(model, Model) else model
    if isinstance(model, Model):
        _SHELLS[id(loaded)] = model
    if engine is not None and one_of("engine", engine, ENGINES) not in ("auto", loaded.engine):
        raise StanVIError(
            f"this Model uses the {loaded.engine} engine; pass engine= to Model itself"
        )
    if data is None:
        return loaded
    if loaded.recipe is None:
        raise StanVIError("this model has no Stan program or library, so its data are fixed")
    return load(loaded.recipe, read_values(data, "the data"), variables)
