"""Checks the engine against itself.

It joins the like steps of a loop into operations on vectors, and now and then does so wrongly. So
a program with a loop is loaded again without that, and the two are compared at two points.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import bridgestan
import numpy as np

from stanvi._typing import Array
from stanvi.stan.engines.constructing import ONE_AT_A_TIME
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.engines.messages import UnsupportedProgramError
from stanvi.stan.engines.printing import captured_prints
from stanvi.stan.inputs.values import count_numbers
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program

_SWITCHES = "STANLI_NO_REROLL", "STANLI_NO_PARTITION"  # read as a model loads
_MOST_NUMBERS = 200_000  # in the data, beyond which a second copy costs too much memory
_TOLERANCE = 1e-5  # since the two add their terms in different orders


def cross_checked(
    program: Program, data: Mapping[str, Any], seed: int
) -> tuple[bridgestan.StanModel, Program]:
    """As `build_embedded`. If the check fails, the engine is kept from joining any loop."""
    built = build_embedded(program, data, seed)
    if _is_joined_rightly(*built, data, seed):
        return built
    with suppress(UnsupportedProgramError, RuntimeError):
        built = build_embedded(program, data, seed, quiet=True, is_undivided=True)
        if _is_joined_rightly(*built, data, seed):
            return built
    raise UnsupportedProgramError("it has a loop that the engine was found to compute wrongly")


def _is_joined_rightly(
    model: bridgestan.StanModel, running: Program, data: Mapping[str, Any], seed: int
) -> bool:
    sections = (own for own in running.tree.sections if own.title != "transformed data")
    has_loops = any(isinstance(own, t.For | t.While) for own in t.walk(*sections))
    if not has_loops or count_numbers(data) > _MOST_NUMBERS:
        return True
    with _without_joining():
        plain = interpreted(running, data, seed)
    points = np.random.default_rng(0).uniform(-1, 1, (2, model.param_unc_num()))

    def density(own: bridgestan.StanModel, point: Array) -> Array:
        return np.hstack(own.log_density_gradient(point))

    def outputs(own: bridgestan.StanModel, point: Array) -> Array:
        rng = own.new_rng(0)
        return np.asarray(own.param_constrain(point, include_tp=True, include_gq=True, rng=rng))

    trials = [(density, point) for point in points]
    trials.append((outputs, points[0]))
    with captured_prints():
        return all(
            _is_close(_unless_rejected(work, model, point), _unless_rejected(work, plain, point))
            for work, point in trials
        )


def _unless_rejected(work: Callable[..., Array], *arguments: Any) -> Array:
    try:
        return work(*arguments)
    except RuntimeError:
        return np.empty(0)


def _is_close(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    is_finite = np.isfinite(other)
    floor = 1e-9 * np.abs(other[is_finite]).max(initial=1)
    return np.allclose(one[is_finite], other[is_finite], _TOLERANCE, floor)


@contextmanager
def _without_joining() -> Iterator[None]:
    with ONE_AT_A_TIME:
        added = [name for name in _SWITCHES if name not in os.environ]
        os.environ.update(dict.fromkeys(added, "1"))
        try:
            yield
        finally:
            for name in added:
                del os.environ[name]
