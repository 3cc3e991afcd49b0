"""The ascent from an earlier fit, for as long as that fit's structure suits the new data."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.settings import Settings, Start
from stanvi.optimize.warm.earlier import Earlier, weighed
from stanvi.target import BROKEN, Halt, MeteredTarget

# The log weights may spread so many times as far as they did, and so much more, before the
# structure is doubted.
_WIDER, _SLACK = 1.3, 0.25
# Data that move the typical coordinate by so many of its sds are no update. They may have other
# modes, for which only a cold fit looks.
_FAR = 2.0


class Warmed(NamedTuple):
    ascent: Ascent
    is_suited: bool  # its structure needs no growth
    start: Start  # what a cold fit would have begun with


def warmed(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Warmed | None:
    """After a window of steps from each first member, until one suits. None if they all fail."""
    # SciPy is slow to import.
    from stanvi.optimize.warm.members import start_among, warm_members

    earlier, ascent, trace = settings.earlier, None, list[float]()
    assert earlier
    after = before = earlier.draws(rng)
    try:
        for member in warm_members(target, earlier, before, settings, rng):
            (ascent := Ascent(target, member, settings, rng, trace)).advance()
            after, spread = weighed(target, ascent.result, rng)
            if not _distance(before, after) < _FAR:
                return None
            if spread < _allowed(earlier):
                return Warmed(ascent, True, start_among(target, after, rng))
    except Halt as halt:  # the ascent halts again, if it is a limit that was reached
        ascent = None if halt.ending in BROKEN else ascent
    except np.linalg.LinAlgError:
        return None
    return Warmed(ascent, False, start_among(target, after, rng)) if ascent else None


def is_as_good(ascent: Ascent, earlier: Earlier) -> bool:
    return weighed(ascent.target, ascent.result, ascent.rng)[1] < _WIDER * _allowed(earlier)


def _allowed(earlier: Earlier) -> float:
    return _WIDER * earlier.spread + _SLACK


def _distance(before: Array, after: Array) -> float:
    shift = (np.median(after, axis=0) - np.median(before, axis=0)) / before.std(axis=0)
    return float(np.sqrt(np.mean(shift**2)))
