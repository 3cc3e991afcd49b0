"""The choice of the correlation's form: how many factors, links or none, or full rank."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.stopping import ROUGHEST
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.elimination import build_network
from stanvi.optimize.structure.neighbours import Neighbours, find_neighbours
from stanvi.optimize.window import Window
from stanvi.target import MeteredTarget

_FEWEST_AT_ONCE, _FACTORS_AT_ONCE, _MAX_FACTORS = 4, 16, 32
_WINDOWS = 2  # after each addition
_STRONG_COUPLING = 0.03  # and twice the median: such a coordinate gets a factor
_OWN_FACTOR = 0.3  # the share of a conditional variance left outside a factor that is all its own
_CHEAP_FULL, _MAX_FULL, _MAX_LINKED = 150, 1100, 50_000  # dimensions
_HUB = 8  # neighbours

# Missing correlation, as a KL divergence: too slight to add anything for; and what deserves a dear
# full rank, for each dimension, before any factors and after them.
SLIGHT, _BEFORE_FACTORS, _AFTER_FACTORS = 0.3, 0.2, 0.0025


def grow_rank(ascent: Ascent) -> None:
    """To the rank that the user asked for, or for as long as a correlation is missing."""
    member, rank = ascent.best, ascent.settings.rank
    if isinstance(member.copula.correlation, FullCorrelation) or member.layer:
        return
    if not isinstance(rank, int):
        _grow_as_needed(ascent)
        ascent.target.note(f"Chose a correlation of {_rank_of(ascent.best)}")
    elif room := rank - growth.factors_of(member).rank:
        pivots = np.argsort(-_coupling(member, ascent.window))[:room]
        ascent.restart(growth.with_factors(member, pivots))


def _grow_as_needed(ascent: Ascent) -> None:
    size, has_links = ascent.target.dimension, growth.factors_of(ascent.best).links
    may_link = _CHEAP_FULL < size <= _MAX_LINKED and not (has_links or ascent.curvature)
    while True:
        member, missing = ascent.best, ascent.window.misfit.missing_correlation()
        rank, coupling = growth.factors_of(member).rank, _coupling(member, ascent.window)
        if rank and missing < SLIGHT:
            return
        strong = int((coupling > max(_STRONG_COUPLING, 2 * float(np.median(coupling)))).sum())
        room = min(_MAX_FACTORS - rank, _FACTORS_AT_ONCE, max(strong, _FEWEST_AT_ONCE))
        pivots, may_fill = np.argsort(-coupling)[:room], _deserves_full_rank(size, rank, missing)
        # What factors will leave, or else what they have left.
        left, linked = missing if rank else missing - float(coupling[pivots].sum()) / 2, None
        if may_link and left > SLIGHT:
            may_link, least = False, left / 2 if may_fill else min(left / 2, SLIGHT)
            linked = _linked(ascent.target, member, pivots, least, ascent.rng)
        if linked is None and may_fill:
            ascent.restart(growth.with_full_rank(member))
            return
        if linked is None and not room:
            return
        ascent.restart(linked or growth.with_factors(member, pivots))
        ascent.approach(ROUGHEST, _WINDOWS)


def _rank_of(member: Member) -> str:
    if isinstance(member.copula.correlation, FullCorrelation):
        return "full rank"
    factors = growth.factors_of(member)
    return f"rank {factors.rank}" + f", with {len(factors.links):,} links" * bool(factors.links)


def _deserves_full_rank(size: int, rank: int, missing: float) -> bool:
    """If it is cheap; or if far too much is missing for a few factors, or they have failed."""
    share = 0 if size <= _CHEAP_FULL else _AFTER_FACTORS if rank else _BEFORE_FACTORS
    return size <= _MAX_FULL and missing > SLIGHT + share * size


def _coupling(member: Member, window: Window) -> Array:
    """Zero for a coordinate that has a factor to itself already."""
    coupling = window.misfit.unexplained_coupling()
    return np.where(_has_factor(member), 0, coupling)


def _has_factor(member: Member) -> AnyArray:
    factors = growth.factors_of(member)
    return factors.specific**2 * factors.innovations.inverse.precision_diagonal < _OWN_FACTOR


def _linked(
    target: MeteredTarget, member: Member, pivots: AnyArray, least: float, rng: np.random.Generator
) -> Member | None:
    """None unless links would save a KL divergence of `least`.

    Pivots with many neighbours, or with none that stands out, are global, and are left to factors.
    """
    found, size = find_neighbours(target, member, rng), target.dimension
    degree = np.bincount(np.append(found.first, found.second), minlength=size)
    hub = _has_factor(member)
    hub[pivots] = True
    hub &= (degree > _HUB) | (degree == 0)
    local = Neighbours(*(column[~(hub[found.first] | hub[found.second])] for column in found))
    if not len(local.strength):
        return None
    network, held = build_network(size, local)
    if held.strength @ held.strength / 2 < least:
        return None
    if not growth.factors_of(member).rank:
        member = growth.with_factors(
            member, np.union1d(pivots[:_FEWEST_AT_ONCE], pivots[hub[pivots]])
        )
    return growth.with_links(member, network)
