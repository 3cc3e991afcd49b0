"""Checks the options of `fit`, and turns them into an optimiser's settings."""

import math
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from stanvi.errors import StanVIError, listing, one_of, whole_number
from stanvi.family.generators import GENERATORS
from stanvi.family.mixture import members_of
from stanvi.family.transforms import TRANSFORMS
from stanvi.optimize.settings import Rank, Settings
from stanvi.results.inits import point_from, read_inits
from stanvi.results.records import FitInfo, FitRecord
from stanvi.results.warming import Warm, can_ascend, warm_from
from stanvi.stan.language.names import dotted, variable_of, zero_sum_blocks
from stanvi.stan.loaded import Loaded
from stanvi.stan.recipe import Recipe
from stanvi.support.memory import check_memory

Focus = tuple[str, ...]  # the names that alone are judged; none, if the user has not chosen
OPTIMIZERS = ("auto", "adadelta")
_MOST_THREADS, _LEAST_SHARE = 1024, 0.05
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
    threads: int | None = None
    progress: bool | None = None
    focus: str | Sequence[str] | None = None

    @property
    def shapes_the_fit(self) -> bool:
        """Whether anything is asked of the family or the optimiser."""
        names = "copula", "transform", "rank", "conditional", "optimizer", "max_steps"
        return any(getattr(self, name) != getattr(Options, name) for name in names)

    @property
    def asks_for_another_fit(self) -> bool:
        """Returns whether an earlier fit can't be taken as it is."""
        return self.inits is not None or self.shapes_the_fit


def options_from(given: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    if unknown := sorted(set(given) - set(known)):
        raise StanVIError(f"there is no option {listing(unknown)}; there are {listing(known, 20)}")
    return Options(**given)


def settings_for(model: Loaded, options: Options, rng: np.random.Generator) -> Settings:
    inits = read_inits(options.inits)
    earlier = inits if isinstance(inits, FitRecord | Warm) else None
    defaults: FitInfo | Settings = earlier.info if earlier else Settings()
    copula, transform, steps = options.copula, options.transform, options.max_steps
    settings = Settings(
        copula=one_of("copula", defaults.copula if copula is None else copula, GENERATORS),
        transform=_check_transform(defaults.transform if transform is None else transform),
        rank=_check_rank(options.rank, model.dimension),
        drivers=_check_conditional(options.conditional, model.backend.coordinates),
        zero_sums=zero_sum_blocks(model.backend.coordinates, model.declarations),
        max_steps=None if steps is None else whole_number("max_steps", steps, 1),
    )
    if one_of("optimizer", options.optimizer, OPTIMIZERS) == "adadelta":
        if settings.drivers:
            raise StanVIError("optimizer='adadelta' fits the paper's family, which has no drivers")
        settings = replace(settings, drivers=())
    if isinstance(inits, FitRecord) and can_ascend(member := members_of(inits.member)[0]):
        if _can_continue(inits, model, settings, options.optimizer):
            return replace(settings, resume=member)
        if _can_warm(inits, model, settings, options.optimizer):
            settings = _warmed(settings, warm_from(inits), model)
    if isinstance(inits, Warm):
        return _warmed(settings, inits, model)
    if settings.earlier or not inits:
        return settings
    return replace(settings, inits=point_from(inits, model, rng))


def _warmed(settings: Settings, warm: Warm | None, model: Loaded) -> Settings:
    return replace(settings, earlier=warm.matched(model.backend.coordinates) if warm else None)


def _can_warm(earlier: FitRecord, model: Loaded, settings: Settings, optimizer: str) -> bool:
    """Whether only the data have changed, and the family is left to the optimiser."""
    info, recipe = earlier.info, earlier.origin.recipe
    return (
        bool(recipe and model.recipe and _text_of(recipe) == _text_of(model.recipe))
        and (info.copula, info.transform) == (settings.copula, settings.transform)
        and settings.rank == optimizer == info.optimizer == "auto"
        and settings.drivers is None
    )


def _text_of(recipe: Recipe) -> str:
    return recipe.program.code if recipe.program else str(recipe.source)


def _can_continue(earlier: FitRecord, model: Loaded, settings: Settings, optimizer: str) -> bool:
    drivers, info = earlier.member.drivers, earlier.info
    return (
        list(earlier.origin.coordinates) == model.backend.coordinates
        and not earlier.origin.has_other_data(model)
        and (info.copula, info.transform) == (settings.copula, settings.transform)
        and settings.rank in ("auto", info.rank)
        and (not info.links or settings.rank == optimizer == "auto")
        and (not drivers or settings.drivers is None or set(settings.drivers) == set(drivers))
    )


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


def check_seed(seed: Any) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def check_focus(focus: Any) -> Focus:
    """Returns the names in focus, each once. Whether the model has them is checked later."""
    if focus is None:
        return ()
    names = list(focus) if isinstance(focus, Iterable) and not isinstance(focus, str) else [focus]
    if not names or not all(isinstance(name, str) for name in names):
        raise StanVIError(f"focus must be a variable's name or a list of names, not {focus!r}")
    return tuple(dict.fromkeys(map(str, names)))


def check_threads(threads: Any) -> int | None:
    return None if threads is None else whole_number("threads", threads, 1, _MOST_THREADS)


def less_time_since(began: float, timeout: Any) -> float | None:
    """What is left of a timeout, though never so little that nothing can be returned."""
    seconds = check_timeout(timeout)
    return seconds and max(seconds - (time.monotonic() - began), _LEAST_SHARE * seconds)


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
