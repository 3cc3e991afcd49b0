"""The ascent from an earlier fit, for as long as that fit's structure suits the new data."""

import math
from collections.abc import Callable

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.settings import Halt, Outcome, Settings
from stanvi.optimize.warm.earlier import weighed
from stanvi.target import MeteredTarget

# The log weights may spread so many times as far as they did, and so much more, before the
# structure is doubted.
_WIDER, _SLACK = 1.3, 0.25
# Data that move the typical coordinate by so many of its sds are no update. They may have other
# modes, for which only a cold fit looks.
_FAR = 2.0


def refit(
    target: MeteredTarget,
    settings: Settings,
    rng: np.random.Generator,
    complete: Callable[[Ascent], None],
    calibrated: Callable[[Ascent], Member],
) -> Outcome | None:
    """None if a cold fit is needed. `complete` grows a structure, and converges."""
    # SciPy is slow to import.
    from stanvi.optimize.warm.members import start_among, warm_members, with_warp_of

    earlier, ascent, trace = settings.earlier, None, list[float]()
    assert earlier
    before, allowed = earlier.draws(rng), _WIDER * earlier.spread + _SLACK
    try:
        for member in warm_members(target, earlier, before, settings, rng):
            ascent = Ascent(target, member, settings, rng, trace)
            ascent.advance()
            after, spread = weighed(target, ascent.result, rng)
            if not _distance(before, after) < _FAR:
                return None
            if spread < allowed:
                if not earlier.is_rough:
                    ascent.converge()
                break
        else:
            if ascent is None:
                return None
            complete(ascent)
            if not weighed(target, ascent.result, rng)[1] < _WIDER * allowed:
                return None
    except Halt as halt:
        if ascent is None or halt.ending in ("unstable", "runaway"):
            return None
        return Outcome(ascent.result, halt.ending, np.array(trace), ascent.moving_most)
    except KeyboardInterrupt:
        if ascent is None:
            raise
        return Outcome(ascent.result, "interrupted", np.array(trace), ascent.moving_most)
    except np.linalg.LinAlgError:
        return None
    target.allowance = math.inf
    kept = with_warp_of(earlier, ascent.result) if earlier.is_rough else None
    member, starts = kept or calibrated(ascent), [start_among(target, after, rng)]
    return Outcome(member, "converged", np.array(trace), ascent.moving_most, starts)


def _distance(before: Array, after: Array) -> float:
    shift = (np.median(after, axis=0) - np.median(before, axis=0)) / before.std(axis=0)
    return float(np.sqrt(np.mean(shift**2)))
