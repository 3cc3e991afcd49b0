"""Checks the options of `fit`, and turns them into an optimiser's settings."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from stanvi.errors import StanVIError, listing, one_of, whole_number
from stanvi.family.transforms import TRANSFORMS
from stanvi.optimize.settings import Rank
from stanvi.results.drawing import check_memory
from stanvi.stan.names import dotted, variable_of

OPTIMIZERS = ("auto", "adadelta")
_MAX_NAMED_DRIVERS = 12
_WORKING_COPIES = 12  # of the correlation's parameters, that an optimiser holds at once


def check_transform(transform: Any) -> tuple[str, ...]:
    several = isinstance(transform, tuple | list) and transform
    return tuple(one_of("transform", name, TRANSFORMS) for name in several or [transform])


def check_rank(rank: Any, dimension: int) -> Rank:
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


def check_conditional(conditional: Any, coordinates: Sequence[str]) -> tuple[int, ...] | None:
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
    if len(positions) > _MAX_NAMED_DRIVERS:
        raise StanVIError(
            f"conditional names {len(positions)} values, and at most {_MAX_NAMED_DRIVERS} can be "
            "drivers; name the group-level scales, or single elements such as 'sigma[1]'"
        )
    return tuple(positions)
