"""Whether a program's pointwise log likelihood is the one that its model block uses."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError, listing
from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import normalised
from stanvi.stan.language.names import variable_of
from stanvi.stan.loaded import Loaded, load
from stanvi.stan.session import session
from stanvi.terms.holding_out import computing
from stanvi.terms.reading import Terms
from stanvi.terms.rewriting import program_of, recipe_for

_SPARE_POINTS = 12  # beyond one for each term
_MATCH, _ROUNDING = 1e-5, 1e-10  # shares of the log likelihood's sd, and of its size


class Match(NamedTuple):
    problem: str = ""
    places: list[int] | None = None  # of the target's terms that make up the log likelihood


def match(model: Loaded, name: str, points: Array, totals: Array) -> Match:
    """How `name` matches the model block. `totals` are its sums at these posterior draws.

    They must be the sum of some of the target's terms, but for a constant. Where a term may hold
    priors too, it is enough that other outcomes change the target just as they change the sums.
    """
    program = program_of(model, "cross-validation")
    try:
        terms = Terms(model)
    except StanVIError as error:
        if _moves_with_outcomes(model, name, points[:_SPARE_POINTS]):
            return Match()
        return Match(f"{name} could not be checked against the model block: {error}")
    count = len(terms.terms) + _SPARE_POINTS
    values, totals = terms.values(points[:count])[1], totals[:count]
    values, wanted = values - values.mean(axis=0), totals - totals.mean()
    allowed = _MATCH * wanted.std() + _ROUNDING * np.abs(totals).max()
    weights = np.linalg.lstsq(np.nan_to_num(values), wanted, rcond=_ROUNDING)[0]
    # A term may be subtracted, or be one of two that are the same.
    is_whole = all(
        abs(w - round(w)) < 0.01 and abs(w) < 1.5 for w in weights[values.std(0) > allowed]
    )
    if is_whole and (wanted - values @ weights).std() <= allowed:
        # A term of the data that is level, as a uniform density may be, can still have a wall.
        is_level = (values.std(0) <= allowed) & np.array([e.is_of_data for e in terms.terms], bool)
        is_added = (np.abs(weights) > 0.5) & (values.std(0) > allowed)
        return Match(places=np.flatnonzero(is_added | is_level).tolist())
    own = {function.name for function in terms.tree.functions}
    calls = t.found_in(t.Call, *(term.expression for term in terms.terms))
    is_opaque = any(normalised(call.name) in own or "reduce_sum" in call.name for call in calls)
    is_opaque |= any(not term.densities and term.varies for term in terms.terms)
    if is_opaque and _moves_with_outcomes(model, name, points[:_SPARE_POINTS]):
        return Match()
    nearest = [term.line for term, w in zip(terms.terms, weights, strict=True) if abs(w) > 0.3]
    lines = [term.line for term in terms.terms if term.is_of_data] or nearest
    where = listing(dict.fromkeys(map(program.place, lines)), 3)
    return Match(
        f"{name} is not the likelihood that the model was fitted with: over the draws, its sum "
        f"doesn't move as the target's terms do{f' (see {where})' * bool(where)}. Look for another "
        "distribution or predictor, or for a weight, a truncation or rows that only one of them has"
    )


def _moves_with_outcomes(model: Loaded, name: str, points: Array) -> bool:
    """The outcomes are the data that its densities are of. Each is tried in another order."""
    program = program_of(model, "cross-validation")
    tree = computing(program, name)
    calls = t.found_in(t.Call, *tree.block("generated quantities"), *tree.functions)
    variates = [own.arguments[0] for own in calls if own.name.endswith(("_lpdf", "_lpmf"))]
    outcomes = {t.variable_in(own) for own in variates} & set(model.data)
    moved = {
        own: np.roll(model.data[own], 1, 0) for own in outcomes if own and np.ndim(model.data[own])
    }
    with suppress(StanVIError):
        found = [
            _log_densities(load(recipe_for(model, tree, data)), name, points)
            for data in ({}, moved)
        ]
        of_target, of_terms = found[1] - found[0]
        return bool((of_target - of_terms).std() < _MATCH * of_terms.std())
    return False


def _log_densities(model: Loaded, name: str, points: Array) -> Array:
    backend = model.backend
    own = [variable_of(column) == name for column in backend.columns]
    with session(backend, 1) as target:
        return np.array(
            [target.log_density(points), backend.constrain(points, 0)[0][:, own].sum(1)]
        )
