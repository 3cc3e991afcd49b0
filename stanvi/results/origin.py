"""The model behind a result."""

from collections.abc import Sequence
from typing import Any, Self

from stanvi.errors import StanVIError, as_list
from stanvi.stan.inputs.values import DataLike, are_equal, read_values
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Loaded, Variables, load
from stanvi.stan.model import opened
from stanvi.stan.recipe import Recipe


class Origin:
    """The loaded model doesn't outlast the process; its recipe does."""

    def __init__(
        self, coordinates: Sequence[str], recipe: Recipe | None, live: Loaded | None = None
    ) -> None:
        self.coordinates, self.recipe, self._live = coordinates, recipe, live

    @classmethod
    def of(cls, model: Loaded) -> Self:
        return cls(model.backend.coordinates, model.recipe, model)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coordinates, self.recipe)

    def model(self, given: Loaded | None = None, variables: Variables = None) -> Loaded:
        """The `given` one if it fits; or else its own, with at least these of its outputs."""
        if given and list(given.backend.coordinates) != list(self.coordinates):
            raise StanVIError("that model's parameters are not those of this fit")
        if not (given or self._serves(variables)):
            if self.recipe is None:
                raise StanVIError(
                    "this result doesn't hold its Stan program, so it needs the stanvi.Model"
                )
            self._live = load(self.recipe, None, variables)
        model = given or self._live
        assert model
        return model

    def with_data(self, data: DataLike) -> Loaded:
        if self.recipe is None:
            return opened(self.model(), data)
        return load(self.recipe, read_values(data, "the data"))

    def has_other_data(self, model: Loaded) -> bool:
        """As far as can be told."""
        return bool(self.recipe and model.recipe and not are_equal(self.recipe.data, model.data))

    def _serves(self, variables: Variables) -> bool:
        if self._live is None or self._live.is_whole:
            return self._live is not None
        present = set(map(variable_of, self._live.backend.columns))
        return variables is not None and set(as_list(variables)) <= present
