"""Why the model refused points: a rejection, which Stan allows, or a mistake, which stops it."""

from collections.abc import Sequence

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError, listing
from stanvi.stan.checks.mistakes import is_mistake, messages_of
from stanvi.stan.engines.messages import mistake
from stanvi.stan.inputs.values import first_of
from stanvi.stan.language.names import as_declared
from stanvi.stan.loaded import GuardedCalls, Loaded
from stanvi.stan.supplements.rewriting import FATAL

_LARGE_SHARE = 0.1


def rejection_notes(model: Loaded, points: Sequence[Array], share: float) -> list[str]:
    """`points` are some of the rejected draws. It raises if one ran into a mistake."""
    messages = list[str]()
    for point in points:
        if np.isfinite(point).all() and (said := model.backend.rejection(point)):
            _raise_if_mistake(model, said, point)
            messages.append(said)
    if share < _LARGE_SHARE:
        return []
    reason = f"It said: {messages[0]}" if messages else "Its log density is not finite there."
    return [f"The model rejects {share:.0%} of the draws, and they were replaced. {reason}"]


def no_start(model: Loaded, point: Array, attempts: int) -> StanVIError:
    """The cause, where every starting point failed as this one did."""
    backend = model.backend
    if said := backend.rejection(point):
        _raise_if_mistake(model, said, point)
    quote = f" At the first point, the model said: {said}" if said else ""
    values, gradients = backend.log_density_gradient(point[None])
    failed = f"none of {attempts} random starting points has a finite log density and gradient"
    if missing := _values_that(np.isnan, model):
        return StanVIError(
            f"the data have {listing(missing, 3)}. Stan has no missing values, so leave those rows "
            f"out or model them: {failed}.{quote}"
        )
    infinite = _values_that(np.isinf, model)
    hint = f" The data have {listing(infinite, 3)}." if infinite else ""
    if np.isfinite(values[0]) and not np.isfinite(gradients).all():
        names = as_declared(backend.coordinates, backend.columns[: backend.parameter_count])
        bad = dict.fromkeys(names[index] for index in np.flatnonzero(~np.isfinite(gradients[0])))
        return StanVIError(
            f"the log density is finite, but its gradient in {listing(bad)} is not, so {failed}. "
            f"An infinite truncation bound, or the root of zero, can cause that.{hint}"
        )
    return StanVIError(f"{failed}; give inits, or check the bounds of the parameters.{quote}{hint}")


def _raise_if_mistake(model: Loaded, said: str, point: Array) -> None:
    program = model.program
    if FATAL in said:
        raise StanVIError(f"{model.name} called {said[said.index(FATAL) :]}")
    if isinstance(model.backend, GuardedCalls):
        model.backend.mistakes.raise_if_any(said, point[None])
    elif model.engine != "python" and is_mistake(said, program):
        raise mistake(said, model.name)
    if any(len(text) > 3 and text in said for text in messages_of(program, "fatal_error")):
        raise StanVIError(f"{model.name} called {FATAL}{said}")  # as a compiled model passes it on


def _values_that(test: np.ufunc, model: Loaded) -> list[str]:
    arrays = {name: value for name, value in model.data.items() if isinstance(value, np.ndarray)}
    return [f"{first_of(v, test(v))} in {name}" for name, v in arrays.items() if test(v).any()]
