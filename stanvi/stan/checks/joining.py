"""Checks the engine against itself.

It joins the like steps of a loop into operations on vectors, and now and then does so wrongly. So
a program with a loop is first loaded without that. Only that copy's answers at a few points are
kept, so that the two copies are never in memory together.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import bridgestan
import numpy as np

from stanvi._typing import Array
from stanvi.stan.engines.constructing import ONE_AT_A_TIME
from stanvi.stan.engines.embedded import build_embedded
from stanvi.stan.engines.interpreter import interpreted
from stanvi.stan.engines.messages import UnsupportedProgramError
from stanvi.stan.engines.printing import captured_prints
from stanvi.stan.language import tree as t
from stanvi.stan.language.program import Program
from stanvi.stan.passes.functions import run_within

Built = tuple[bridgestan.StanModel, Program]  # with the program as it is run
_Question = Callable[[bridgestan.StanModel, Array], Array]

_SWITCHES = "STANLI_NO_REROLL", "STANLI_NO_PARTITION"  # read as a model loads
_TOLERANCE = 1e-5  # since the two add their terms in different orders
_RADII = (1, 1, *(0.1, 2, 0.5, 4) * 5, 0)  # of the points that are tried until some are accepted
_DENSITIES = 2  # accepted points at which the density is compared, for branches on either side
_OUTPUTS = 1  # and the outputs, which may cost a hundred times as much


class _Answer(NamedTuple):
    question: _Question
    point: Array
    values: Array  # empty where the point is rejected


def cross_checked(
    program: Program, data: Mapping[str, Any], seed: int, quiet: bool = False
) -> Built:
    """The function returns what `build_embedded` does, with no loop joined if the check fails."""
    if not _has_loops(program):
        built = build_embedded(program, data, seed, quiet)
        if not _has_loops(built[1]):  # which the passes and the supplements may add
            return built
        quiet = True
        del built
    if checked := _if_joined_rightly(program, data, seed, quiet, is_undivided=False):
        return checked
    with suppress(UnsupportedProgramError, RuntimeError):
        if checked := _if_joined_rightly(program, data, seed, quiet=True, is_undivided=True):
            return checked
    raise UnsupportedProgramError("it has a loop that the engine was found to compute wrongly")


def _has_loops(program: Program) -> bool:
    """The function ignores transformed data, which the engine runs statement by statement."""
    tree = program.tree
    blocks = (statement for title in t.TITLES[3:] for statement in tree.block(title))
    return any(isinstance(node, t.For | t.While) for node in run_within(tree, *blocks))


def _if_joined_rightly(
    program: Program, data: Mapping[str, Any], seed: int, quiet: bool, is_undivided: bool
) -> Built | None:
    """The function returns the model if it agrees with a copy in which nothing is joined.

    Where every point is rejected there is no evidence, and only undivided loops are trusted.
    """
    with _without_joining():
        plain, running = build_embedded(program, data, seed, quiet, is_undivided)
    densities = list(_answers(plain, _density, _DENSITIES))
    if not (is_undivided or any(answer.values.size for answer in densities)):
        return None
    outputs = list(_answers(plain, _outputs, _OUTPUTS))
    del plain
    try:
        model = interpreted(running, data, seed)
    except RuntimeError:
        return None
    is_right = all(_agrees(model, answer) for answer in (*densities, *outputs))
    return (model, running) if is_right else None


def _answers(model: bridgestan.StanModel, question: _Question, wanted: int) -> Iterator[_Answer]:
    """The function yields the answers at random points, until `wanted` of them are accepted."""
    rng = np.random.default_rng(0)
    for radius in _RADII:
        point = radius * rng.uniform(-1, 1, model.param_unc_num())
        yield _Answer(question, point, values := _asked(model, question, point))
        if not (wanted := wanted - bool(values.size)):
            return


def _density(model: bridgestan.StanModel, point: Array) -> Array:
    value, gradient = model.log_density_gradient(point)
    return np.hstack([value, gradient]) if np.isfinite(value) else np.empty(0)


def _outputs(model: bridgestan.StanModel, point: Array) -> Array:
    rng = model.new_rng(0)
    return np.asarray(model.param_constrain(point, include_tp=True, include_gq=True, rng=rng))


def _asked(model: bridgestan.StanModel, question: _Question, point: Array) -> Array:
    try:
        with captured_prints():
            return question(model, point)
    except RuntimeError:
        return np.empty(0)


def _agrees(model: bridgestan.StanModel, answer: _Answer) -> bool:
    """The function lets a slope be finite where the plain copy's is not, as with 0 times inf."""
    joined, plain = _asked(model, answer.question, answer.point), answer.values
    if joined.shape != plain.shape:
        return False
    is_finite = np.isfinite(plain)
    is_compared = is_finite | (np.isfinite(joined) & (answer.question is _outputs))
    floor = 1e-9 * np.abs(plain[is_finite]).max(initial=1)
    return np.allclose(joined[is_compared], plain[is_compared], _TOLERANCE, floor)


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
