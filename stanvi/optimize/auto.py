"""The default optimiser. docs/method.md has the same algorithm, under the same numbers."""

import math
from collections.abc import Sequence

import numpy as np

from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.corrections.calibration import calibrated
from stanvi.optimize.corrections.recentring import recentred
from stanvi.optimize.proposal import Proposer, accepted
from stanvi.optimize.settings import SMALL, Outcome, Settings
from stanvi.optimize.start.search import find_starts
from stanvi.optimize.structure import growth
from stanvi.optimize.structure.conditioning import conditional_layers, drop_if_leaking
from stanvi.optimize.structure.layering import gaussian_layers, is_hopeless, sparse_layers
from stanvi.optimize.structure.rank import richer_correlations
from stanvi.optimize.structure.restart import cold_starts
from stanvi.optimize.warm.refit import is_as_good, warmed
from stanvi.optimize.window import CLOSE, LOST, POOR
from stanvi.target import BROKEN, Ending, Halt, MeteredTarget

# In the order in which they are made. The last two only enrich the q that they are given.
_ENRICHING = richer_correlations, conditional_layers
PROPOSERS = gaussian_layers, cold_starts, sparse_layers, *_ENRICHING


def optimize(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome:
    if settings.earlier and not settings.start:
        outcome = _refit(target, settings, rng)
        target.note("Went on from the earlier fit" if outcome else "Gave up on the earlier fit")
        if outcome:
            return outcome
    # 1. Start.
    starts = [settings.start] if settings.start else []
    if not (starts or settings.resume):
        starts = find_starts(target, rng, settings.inits)
        target.note("Climbed to a start")
    is_full = settings.rank == "full" or (settings.rank == "auto" and target.dimension <= SMALL)
    member = settings.resume or growth.from_start(starts[0], settings, is_full)
    plain = Ascent(target, member, settings, rng, start=starts[0] if starts else None)
    # 2 to 4. Ascend, and do so without a Gaussian layer that breaks down or never pays.
    ascent, ending = _ascend(plain, PROPOSERS)
    is_poor = ending == "converged" and ascent.is_on_trust and ascent.window.spread > POOR
    if (ending in BROKEN or is_poor) and ascent.fixed and not plain.fixed:
        target.note(f"Dropped the Gaussian layer: {'poor' if is_poor else ending}")
        ascent, ending = _ascend(plain, _ENRICHING)
    elif ending == "handed_over" and is_hopeless(ascent) and plain.window.spread < LOST:
        ascent = plain  # whose draws are cheaper
    # 5. Correct.
    return Outcome(_ended(ascent, ending), ending, ascent.trace, ascent.moving_most, starts)


def _ascend(ascent: Ascent, proposers: Sequence[Proposer]) -> tuple[Ascent, Ending]:
    """The ascent that was in the lead at the end, and how that came."""
    try:
        ascent.begin()  # 2. Take a first window of steps.
        for propose in proposers:  # 3. Make each kind of proposal until none is accepted.
            while better := accepted(ascent, propose(ascent)):
                ascent = better
        ascent.converge()  # 4. Converge.
        drop_if_leaking(ascent)
    except Halt as halt:
        return ascent, halt.ending
    except KeyboardInterrupt:
        return ascent, "interrupted"
    except np.linalg.LinAlgError:  # a correlation too near one to grow the structure on
        return ascent, "unstable"
    spread = f"an interquartile range of {ascent.window.spread:.2g}"
    ascent.target.note(f"Converged, where the log weights have {spread}")
    return ascent, "converged"


def _refit(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome | None:
    """None if the earlier fit's structure doesn't suit the new data."""
    if not (settings.earlier and (found := warmed(target, settings, rng))):
        return None
    ascent, is_suited, start = found
    if is_suited and settings.earlier.is_rough:
        return Outcome(ascent.result, "converged", ascent.trace, ascent.moving_most, [start])
    ascent, ending = _ascend(ascent, () if is_suited else _ENRICHING)
    is_doubted = ending == "converged" and not is_suited
    if ending in BROKEN or (is_doubted and not is_as_good(ascent, settings.earlier)):
        return None
    return Outcome(_ended(ascent, ending), ending, ascent.trace, ascent.moving_most, [start])


def _ended(ascent: Ascent, ending: Ending) -> Member:
    member, rank = ascent.result, ascent.settings.rank
    ascent.target.allowance = math.inf
    if ending == "converged":
        return corrected(ascent)
    ascent.target.note(f"Stopped the ascent: {ending.replace('_', ' ')}")
    correlation = member.copula.correlation
    if isinstance(correlation, FactorCorrelation) and isinstance(rank, int):
        return growth.with_factors(member, np.arange(correlation.rank, rank))  # as was asked
    return member


def corrected(ascent: Ascent) -> Member:
    """Its result, with the drivers corrected by importance weights."""
    target, member = ascent.target, ascent.result
    if member.drivers:
        # Quantiles need a Gaussian layer to follow them, and many draws with even weights.
        layer = member.gaussian_layer
        if layer and len(layer.drivers) and not ascent.is_large_and_near:
            member = calibrated(target, member, ascent.rng)
        elif ascent.window.spread > CLOSE:
            member = recentred(target, member, ascent.rng)
        target.note("Corrected the drivers by importance weights")
    return member
