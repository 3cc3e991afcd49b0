"""Where the posterior ends because an observation would be impossible, and whose wall that is."""

from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.modes.atlas import NEGLIGIBLE
from stanvi.errors import StanVIError, listing
from stanvi.stan.language import tree as t
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.session import session
from stanvi.terms.holding_out import data_by_row
from stanvi.terms.omitting import Likelihood, Omitting, extremes_in, observations_of
from stanvi.terms.rewriting import program_of, tree_of

PROBES = 256  # draws, of which the furthest reach five sds once they are widened
_WIDER = 2.0
_HALVINGS = 20  # after which two observations' walls are told apart unless they are tied
_MOST_CHECKED = 20  # draws, at which two programs must agree
_SAME = 1e-6  # of a log density's size
_SATURATED = 700.0  # an unconstrained value that rounding puts on its bound
_NEAR = 5.0  # sds, within which a bound holds a posterior back
_KEPT = "so a refit keeps the held-out observations' walls, and the score is likely too high."
_UNSEEN = (
    f"The likelihood rejects points near the posterior at which {{name}} is finite, {_KEPT} "
    "Give an observation negative_infinity() there, where it is impossible."
)
_STUCK = (
    "The model rejects points near the posterior, and stanvi can't put {name} in the place of the "
    f"model block's likelihood, {_KEPT}"
)
_JOINT = (
    f"Near the posterior, {{name}} throws an error that no one of its terms can be blamed for, "
    f"{_KEPT} Compute each term by itself, in one loop."
)


Wall = tuple[int, ...]  # the flat places of the observations that share it


class Walls(NamedTuple):
    each: frozenset[Wall] = frozenset()
    doubt: tuple[str, str] | None = None  # if some can't be taken away

    def open_without(self, is_held: AnyArray) -> bool:
        """Whether one of them is gone once these observations are."""
        return any(is_held.flat[list(wall)].all() for wall in self.each)

    @property
    def owners(self) -> list[int]:
        """The observations that have a wall to themselves."""
        return [wall[0] for wall in self.each if len(wall) == 1]


def walls_of(model: Loaded, likelihood: Likelihood, shape: tuple[int, ...], draws: Array) -> Walls:
    """The walls that these draws of the whole posterior come near, in its density or its bounds."""
    bounds = _of_bounds(model, likelihood.name, draws)
    found = walls_near(model, likelihood, shape, draws, bounds.each)
    return found._replace(doubt=found.doubt or bounds.doubt)


def walls_near(
    model: Loaded,
    likelihood: Likelihood,
    shape: tuple[int, ...],
    draws: Array,
    known: frozenset[Wall] = frozenset(),
) -> Walls:
    """The observations' walls that these draws come near, with those that are `known`.

    The `model` may be one from which some terms are subtracted.
    """
    batches = np.array_split(draws, max(len(draws) // PROBES, 1))
    probes = (_beyond_walls(model, batch) for batch in batches)
    if not (len(first := next(probes)) or known):
        return Walls()
    whole, none, detail = load(likelihood.recipe), np.zeros(shape, dtype=bool), ""
    try:
        omitting = Omitting(whole, likelihood)
        points, cause = _traced(omitting, none, chain([first], probes))
        if cause:
            return Walls(doubt=("unreliable", cause.format(name=likelihood.name)))
        walls = known.union(points)
        if not walls or _is_faithful(whole, omitting, none, draws[:_MOST_CHECKED], points):
            return Walls(walls)
    except StanVIError as error:
        detail = f" {error}"
    return Walls(doubt=("unreliable", _STUCK.format(name=likelihood.name) + detail))


def _traced(
    omitting: Omitting, none: AnyArray, probes: Iterable[Array]
) -> tuple[dict[Wall, Array], str]:
    """A point beyond each wall, until a batch of probes finds no more; and the cause, if the
    likelihood rejects one for no observation's sake."""
    reader, prior = omitting.reader(~none, none), cache(lambda: omitting.prior(none.shape))
    points = dict[Wall, Array]()
    for beyond in probes:
        is_blocked, before = ~np.isfinite(reader.terms(beyond)), len(points)
        is_unseen = ~is_blocked.any(axis=1)
        for cause, is_so in (_UNSEEN, is_unseen), (_JOINT, reader.throws_for_all(beyond)):
            if np.any(is_so) and _is_likelihoods(prior(), beyond[is_so]):
                return points, cause
        for point, blocked in zip(beyond, is_blocked, strict=True):
            if blocked.any() and not blocked.all():  # a wall that all share stays in any fold
                points[tuple(np.flatnonzero(blocked).tolist())] = point
        if len(points) == before:
            break
    return points, ""


def _beyond_walls(model: Loaded, draws: Array) -> Array:
    """Points that the model only just rejects, on lines outwards from these draws."""
    center = np.median(draws, axis=0)
    outer = center + _WIDER * (draws - center)
    with session(model.backend, 1) as target:
        heights = target.log_density(outer)
        is_open = np.isfinite(heights)
        inner, outer = draws[~is_open], outer[~is_open]
        starts = inner.copy()
        if not len(inner):
            return outer
        for _ in range(_HALVINGS):
            is_inside = np.isfinite(target.log_density(middle := (inner + outer) / 2))
            inner[is_inside], outer[~is_inside] = middle[is_inside], middle[~is_inside]
        # A density that overflows has plunged long before. One may fade just before a wall, too.
        halfway = target.log_density((starts + inner) / 2)
        floor = np.quantile(heights[is_open], 0.1) - NEGLIGIBLE if is_open.any() else -np.inf
        return outer[halfway > floor]


def _is_likelihoods(prior: Loaded | None, beyond: Array) -> bool:
    """Whether the likelihood may be what rejects one of these points."""
    return prior is None or bool(np.isfinite(prior.backend.log_density(beyond)).any())


def _is_faithful(
    whole: Loaded,
    omitting: Omitting,
    none: AnyArray,
    draws: Array,
    points: dict[Wall, Array],
) -> bool:
    """Whether the rewritten program has the same density, and loses a wall with its owners."""
    if (full := omitting.model(none, none)) is None:
        return False
    before, after = (model.backend.log_density(draws) for model in (whole, full))
    accepted = np.isfinite(before)  # a fit's draws may lie beyond a wall
    gaps, size = after[accepted] - before[accepted], np.abs(before[accepted])
    if len(gaps) and not np.ptp(gaps) < _SAME * (1 + size.max()):
        return False
    for wall, point in list(points.items())[:1]:
        is_held = none.copy()
        is_held.flat[list(wall)] = True
        opened = omitting.model(is_held, none)
        assert opened
        return all(np.isfinite(e).all() for e in opened.backend.log_density_gradient(point[None]))
    return True


def _of_bounds(model: Loaded, name: str, draws: Array) -> Walls:
    """The walls of bounds such as `min(y)`, with a doubt if the data set one in another way."""
    program, backend = program_of(model, "cross-validation"), model.backend
    tree, walls, moving = tree_of(program), set[Wall](), []
    for call in extremes_in(tree, observations_of(program, name)):
        values = model.data[t.variable_in(call.arguments[0]) or ""]
        moving.append(getattr(values, call.name)())
        walls.add(tuple(np.flatnonzero(values == moving[-1]).tolist()))
    by_row = data_by_row(program, name)
    reals = [model.data[each].ravel() for each in by_row if model.declarations[each].kind == "real"]
    declared = t.found_in(t.Declare, *tree.block("parameters"))
    bounded = {each.name for each in declared if t.names_in(*each.type.constraints)}
    if not (reals and bounded):
        return Walls(frozenset(walls))
    values = backend.parameters(draws[:PROBES])
    bounds = backend.parameters(np.outer([-_SATURATED, _SATURATED], np.ones(model.dimension)))
    with np.errstate(all="ignore"):
        is_near = np.abs(bounds - values.mean(axis=0)) < _NEAR * values.std(axis=0)
    observed = np.setdiff1d(np.concatenate(reals), [0, 1, *moving])
    held_back = np.flatnonzero((is_near & np.isin(bounds, observed)).any(axis=0))
    if not (names := {variable_of(backend.columns[column]) for column in held_back} & bounded):
        return Walls(frozenset(walls))
    message = (
        f"A bound of {listing(sorted(names))} is one of the observations, {_KEPT} "
        "Write it in the program, as min(y) or max(y), or leave it to the likelihood."
    )
    return Walls(frozenset(walls), ("approximate", message))
