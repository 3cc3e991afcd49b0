"""The model that users hand to `fit`."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import bridgestan
from numpy.typing import ArrayLike

from stanvi._typing import Array
from stanvi.errors import StanVIError, one_of, whole_number
from stanvi.stan.calls import StanCalls
from stanvi.stan.evaluating.density import Density
from stanvi.stan.evaluating.transforms import Transforms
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
        A dict or a DataFrame; or a Stan JSON, R dump, CSV or Excel file, which may be
        compressed. A table's columns are the variables of the same names, and the sizes that they
        are declared with follow.
    code
        The program's text, in place of `source`.
    engine
        ``"embedded"`` needs no compiler and ``"native"`` compiles with CmdStan or BridgeStan.
        ``"auto"`` is the first, unless the program needs the second.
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
        """The names of a point's coordinates: the columns of ``fit.approximation.sample``."""
        return [bracketed(name) for name in self._loaded.backend.coordinates]

    def log_density(self, x: ArrayLike, *, jacobian: bool = True) -> Any:
        """The method returns Stan's log density: a float for a point, or an array for rows of them.

        It is the ``lp__`` of a sampler. The constants that ``~`` and the ``_lupdf`` functions drop
        are left out, and the two engines may differ in which. ``target +=`` keeps them all.

        Where the model rejects a point, or its density is NaN, the value is ``-inf``. The first
        time that the model gives a reason, a warning quotes it. A mistake on which Stan would stop,
        such as an index out of range, is an error.

        Parameters
        ----------
        x
            Unconstrained values in the order of `unconstrained_names`, with shape
            ``(dimension,)`` or ``(n, dimension)``.
        jacobian
            False leaves out the Jacobian of the constraints, and ``jacobian +=``, as Stan's
            optimisers do. The maximum is then the mode of the parameters as they are declared.
        """
        return self._density.value(x, jacobian)

    def log_density_gradient(self, x: ArrayLike, *, jacobian: bool = True) -> tuple[Any, Array]:
        """The method returns a pair: what `log_density` does, and its gradient in `x`.

        The gradient has the shape of `x`. It is NaN where the log density is ``-inf``.
        """
        return self._density.value_and_gradient(x, jacobian)

    def constrain(self, x: ArrayLike, *, seed: int | None = None) -> dict[str, Any]:
        """The method returns a dict of the parameters at `x`, and of all that is derived from them.

        For one point, each has its declared shape. For rows, each has a first axis more, as in a
        result's ``stan_variables()``. A transformed parameter or generated quantity that Stan can't
        compute at a point is NaN, with a warning.

        Parameters
        ----------
        x
            One unconstrained point or rows of them, as for `log_density`.
        seed
            For the generated quantities. Without it, their random numbers differ each time.
        """
        return self._transforms.constrain(x, seed)

    def unconstrain(self, values: DataLike) -> Array:
        """The method returns the unconstrained point for the parameters' values.

        If every parameter has a first axis more than is declared, it returns a row for each of
        those draws. A value that is missing, has another shape or breaks its constraint is an
        error. One that lies on a bound has no finite coordinate, and gets a warning.

        It undoes `constrain`, but that a ``unit_vector`` comes back with a length of one.

        Parameters
        ----------
        values
            A dict or a file, as for data; ``stan_variables()``; or a table with a column for each
            element, such as ``draws_pd()``. Names that aren't parameters are passed over.
        """
        return self._transforms.unconstrain(values)

    @cached_property
    def _density(self) -> Density:
        return Density(self._loaded)

    @cached_property
    def _transforms(self) -> Transforms:
        return Transforms(self._loaded)

    def __getstate__(self) -> dict[str, Any]:
        return {"_loaded": self._loaded}  # the rest holds the engine's pointers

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
