"""Checks the options of `fit`, and turns them into an optimiser's settings."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from stanvi.errors import StanVIError, listing, one_of, whole_number
from stanvi.family.generators import GENERATORS
from stanvi.family.transforms import TRANSFORMS
from stanvi.optimize.settings import Rank, Settings
from stanvi.results.drawing import plan_table
from stanvi.results.draws import Draws
from stanvi.results.fit import Fit, FitInfo
from stanvi.stan.inits import initial_point
from stanvi.stan.inputs.values import Values, read_values
from stanvi.stan.language.names import dotted, variable_of, zero_sum_blocks
from stanvi.stan.model import Model
from stanvi.support.memory import check_memory

OPTIMIZERS = ("auto", "adadelta")
_WORKING_COPIES = 12  # of the correlation's parameters, that an optimiser holds at once


@dataclass(frozen=True)
class Options:
    """As the user gave them; `fit` says what each means."""

    seed: int | None = None
    draws: int = 4000
    copula: str | None = None
    transform: str | Sequence[str] | None = None
    rank: int | str = "auto"
    conditional: str | bool | Sequence[str] = "auto"
    optimizer: str = "auto"
    inits: Any = None
    variables: str | Sequence[str] | None = None
    max_steps: int | None = None
    timeout: float | None = None
    threads: int = 1
    progress: bool | None = None


def read_inits(inits: Any) -> Draws | Values | None:
    if inits is None or isinstance(inits, Draws | Values):
        return inits
    if isinstance(inits, str | os.PathLike) and not str(inits).lstrip().startswith("{"):
        from stanvi.results import storage

        if storage.is_netcdf(inits):
            return storage.load(inits)
    return read_values(inits, "the initial values")


def settings_for(model: Model, options: Options, rng: np.random.Generator) -> Settings:
    inits = read_inits(options.inits)
    defaults: FitInfo | Settings = inits.info if isinstance(inits, Fit) else Settings()
    copula, transform, steps = options.copula, options.transform, options.max_steps
    settings = Settings(
        copula=one_of("copula", defaults.copula if copula is None else copula, GENERATORS),
        transform=_check_transform(defaults.transform if transform is None else transform),
        rank=_check_rank(options.rank, model.dimension),
        drivers=_check_conditional(options.conditional, model._backend.coordinates),
        zero_sums=zero_sum_blocks(
            model._backend.coordinates, model._program.declarations if model._program else {}
        ),
        max_steps=None if steps is None else whole_number("max_steps", steps, 1),
    )
    if one_of("optimizer", options.optimizer, OPTIMIZERS) == "adadelta":
        if settings.drivers:
            raise StanVIError("optimizer='adadelta' fits the paper's family, which has no drivers")
        settings = replace(settings, drivers=())
    if isinstance(inits, Fit) and _can_continue(inits, model, settings, options.optimizer):
        return replace(settings, resume=inits._member)
    if isinstance(inits, Draws):
        inits = _one_draw(inits, model)
    return replace(settings, inits=initial_point(model, inits, rng) if inits else None)


def _can_continue(earlier: Fit, model: Model, settings: Settings, optimizer: str) -> bool:
    drivers, info, recipe = earlier._member.drivers, earlier.info, earlier._origin.recipe
    return (
        list(earlier._origin.coordinates) == model._backend.coordinates
        and (recipe is None or model._recipe is None or recipe.data == model._recipe.data)
        and (info.copula, info.transform) == (settings.copula, settings.transform)
        and settings.rank in ("auto", info.rank)
        and (not info.links or settings.rank == optimizer == "auto")
        and (not drivers or settings.drivers is None or set(settings.drivers) == set(drivers))
    )


def _one_draw(earlier: Draws, model: Model) -> Values:
    """Of the parameters that it shares with `model`. Means could break a constraint."""
    theirs, ours = earlier._table, plan_table(model, 1, None)
    shared = [
        name
        for name in ours.parameters or ()
        if [theirs.columns[i] for i in theirs.variables.get(name, ())]
        == [ours.columns[i] for i in ours.variables[name]]
    ]
    if not shared or not len(theirs.values):
        raise StanVIError("the fit given as inits has no draws of any of this model's parameters")
    return Values({name: earlier.stan_variable(name)[-1] for name in shared}, "the earlier fit")


def _check_transform(transform: Any) -> tuple[str, ...]:
    several = isinstance(transform, tuple | list) and transform
    return tuple(one_of("transform", name, TRANSFORMS) for name in several or [transform])


def _check_rank(rank: Any, dimension: int) -> Rank:
    if isinstance(rank, str) and rank == "auto":
        return "auto"
    full = isinstance(rank, str) and rank == "full"
    try:
        columns = dimension if full else min(whole_number("rank", rank, 0), dimension)
    except StanVIError:
        raise StanVIError(
            f"rank must be 'auto', 'full' or a whole number of at least 0, not {rank!r}"
        ) from None
    check_memory(
        8 * _WORKING_COPIES * dimension * columns,
        f"rank={rank!r} with {dimension:,} parameters",
        "Choose a lower rank, or 'auto'.",
    )
    return "full" if full else columns


def check_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if (
        isinstance(timeout, bool)
        or not isinstance(timeout, Real)
        or not 0 < float(timeout) <= math.inf
    ):
        raise StanVIError(f"timeout must be a positive number of seconds, not {timeout!r}")
    return float(timeout)


def _check_conditional(conditional: Any, coordinates: Sequence[str]) -> tuple[int, ...] | None:
    """The drivers' positions, or None to find them."""
    if conditional is False:
        return ()
    names = [conditional] if isinstance(conditional, str) else conditional
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise StanVIError(
            f"conditional must be 'auto', False or a list of parameter names, not {conditional!r}"
        )
    if conditional == "auto":
        return None
    positions: list[int] = []
    for name in names:
        found = [i for i, c in enumerate(coordinates) if dotted(name) in (c, variable_of(c))]
        if not found:
            raise StanVIError(
                f"conditional must be 'auto', False or names from the parameters block "
                f"({listing(dict.fromkeys(map(variable_of, coordinates)), 20)}), not {name!r}"
            )
        positions += [position for position in found if position not in positions]
    return tuple(positions)
