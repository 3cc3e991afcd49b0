"""Proposals for the correlation's form: more factors, or full rank."""

from collections.abc import Iterator

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.proposal import Proposal
from stanvi.optimize.settings import LARGE, MEDIUM
from stanvi.optimize.stopping import ROUGHEST
from stanvi.optimize.structure import growth

_FEWEST_AT_ONCE, _MOST_AT_ONCE, _MAX_FACTORS = 4, 16, 32
_STRONG_COUPLING = 0.03  # and twice the median: such a coordinate gets a factor
_OWN_FACTOR = 0.3  # the share of a conditional variance left outside a factor that is all its own

# Missing correlation, as a KL divergence: too slight to add anything for; and what deserves a dear
# full rank, for each dimension, before any factors and after them.
SLIGHT, _BEFORE_FACTORS, _AFTER_FACTORS = 0.3, 0.2, 0.0025


def richer_correlations(ascent: Ascent) -> Iterator[Proposal]:
    """Up to the rank that the user asked for, or for as long as a correlation is missing."""
    if growth.is_full(ascent.best) or ascent.best.conditional or ascent.is_large_and_near:
        return
    size, wanted = ascent.target.dimension, ascent.settings.rank
    rank = growth.factors_of(ascent.best).rank
    if isinstance(wanted, int):
        room = wanted - rank
    else:
        window = ascent.approach(ROUGHEST, windows=2) if rank else ascent.window
        missing, coupling = window.misfit.missing_correlation(), _coupling(ascent)
        share = 0 if size <= MEDIUM else _AFTER_FACTORS if rank else _BEFORE_FACTORS
        if size <= LARGE and missing > SLIGHT + share * size:
            yield Proposal("full rank", growth.with_full_rank(ascent.best))
        strong = int((coupling > max(_STRONG_COUPLING, 2 * float(np.median(coupling)))).sum())
        room = min(_MAX_FACTORS - rank, _MOST_AT_ONCE, max(strong, _FEWEST_AT_ONCE))
        room *= not rank or missing > SLIGHT
    if room > 0:
        pivots = np.argsort(-_coupling(ascent))[:room]
        yield Proposal(f"{room} factors", growth.with_factors(ascent.best, pivots))


def beyond_factors(ascent: Ascent) -> float:
    """The missing correlation that the next factors would leave."""
    held = np.sort(_coupling(ascent))[-_MOST_AT_ONCE:].sum() / 2
    return ascent.window.misfit.missing_correlation() - float(held)


def _coupling(ascent: Ascent) -> Array:
    """Zero for a coordinate that has a factor to itself already."""
    factors = growth.factors_of(ascent.best)
    has_factor = factors.specific**2 * factors.precision_diagonal < _OWN_FACTOR
    return np.where(has_factor, 0, ascent.window.misfit.unexplained_coupling())
