"""The choice of the correlation's form: how many factors, links or none, or full rank."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.elimination import build_network
from stanvi.optimize.structure.neighbours import Neighbours, find_neighbours
from stanvi.optimize.target import MeteredTarget
from stanvi.optimize.window import Window

_FACTORS_AT_ONCE, _MAX_FACTORS = 16, 32
_CHEAP_FULL, _MAX_FULL = 150, 1100  # dimensions
_MAX_LINKED = 50_000
_HUB = 8  # neighbours
SLIGHT = 0.3  # missing correlation, as a KL divergence
_ROUGHER, _ROUGH = 0.6, 0.25  # tolerances, in standard deviations


def grow_to_rank(ascent: Ascent, window: Window, rank: int) -> None:
    member = ascent.best
    if room := rank - growth.factors_of(member).rank:
        ascent.restart(growth.with_factors(member, np.argsort(-_coupling(member, window))[:room]))
        ascent.approach(_ROUGH, windows=6)


def choose_structure(
    ascent: Ascent, window: Window, target: MeteredTarget, rng: np.random.Generator
) -> None:
    size = target.dimension
    may_link = _CHEAP_FULL < size <= _MAX_LINKED and not (
        growth.factors_of(ascent.best).links or ascent.curvature
    )
    patient = False
    while True:
        member, missing = ascent.best, window.misfit.missing_correlation()
        rank = growth.factors_of(member).rank
        if rank and missing < SLIGHT:
            return
        coupling = _coupling(member, window)
        strong = int(np.count_nonzero(coupling > max(0.03, 2 * float(np.median(coupling)))))
        room = min(_MAX_FACTORS - rank, _FACTORS_AT_ONCE, max(strong, 4))
        pivots = np.argsort(-coupling)[:room]
        # What factors will leave, or else what they have left.
        left = missing if rank else missing - float(coupling[pivots].sum()) / 2
        may_fill = _deserves_full_rank(size, rank, missing)
        if may_fill and rank and size > _CHEAP_FULL and not patient:
            # Full rank is dear here, and a q that is still on its way seems to miss more.
            window, patient = ascent.approach(_ROUGH, windows=8), True
            continue
        linked = None
        if may_link and left > SLIGHT:
            may_link = False
            least = left / 2 if may_fill else min(left / 2, SLIGHT)
            linked = _linked(target, member, pivots, least, rng)
        if linked is None and may_fill:
            ascent.restart(growth.with_full_rank(member))
            return
        if linked is None and not room:
            return
        ascent.restart(linked or growth.with_factors(member, pivots))
        window = ascent.approach(_ROUGHER, windows=2)


def _deserves_full_rank(size: int, rank: int, missing: float) -> bool:
    """If it is cheap; or if far too much is missing for a few factors, or they have failed."""
    if size <= _CHEAP_FULL:
        return missing > SLIGHT
    return size <= _MAX_FULL and missing > (0.2 + size / 400 if rank else size / 5)


def _coupling(member: Member, window: Window) -> Array:
    """Zero for a coordinate that has a factor to itself already."""
    coupling = window.misfit.unexplained_coupling()
    return np.where(_has_factor(member), 0, coupling)


def _has_factor(member: Member) -> AnyArray:
    factors = growth.factors_of(member)
    return factors.specific**2 * factors.innovations.inverse.precision_diagonal < 0.3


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
        member = growth.with_factors(member, np.union1d(pivots[:4], pivots[hub[pivots]]))
    return growth.with_links(member, network)
