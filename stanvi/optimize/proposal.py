"""A proposal for q, and the one test by which it is accepted."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stanvi.family.member import Member
from stanvi.optimize.ascent import Ascent
from stanvi.optimize.stopping import ROUGH
from stanvi.optimize.window import Window
from stanvi.target import BROKEN, Halt

_SLACK, _ERRORS = 1.0, 3  # by which its ELBO may fall short, as it has had fewer steps


class Proposal(NamedTuple):
    what: str
    member: Member
    windows: int = 0  # of steps before its test; none, if it is q itself with room to grow


Proposer = Callable[[Ascent], Iterable[Proposal]]  # alternatives, with the likeliest first


def accepted(ascent: Ascent, proposals: Iterable[Proposal]) -> Ascent | None:
    """The ascent from the first that is no worse than q."""
    for what, member, windows in proposals:
        if not windows:
            ascent.restart(member)
            ascent.advance()
            ascent.target.note(f"Added {what}")
            return ascent
        window = _tried(other := ascent.another(member), windows)
        is_kept = window is not None and is_no_worse(window, ascent.window)
        gain = window.elbo - ascent.window.elbo if window else -np.inf
        ascent.target.note(f"{'Kept' if is_kept else 'Dropped'} {what}, at a gain of {gain:+.3g}")
        if is_kept:
            other.is_on_trust = gain < 0
            return other
    return None


def is_no_worse(new: Window, old: Window) -> bool:
    """Log weights that spread further must be paid for by a gain."""
    least = max(new.spread - old.spread, 0) - _SLACK - _ERRORS * min(new.error, 1)
    return new.elbo - old.elbo > least


def _tried(ascent: Ascent, windows: int) -> Window | None:
    try:
        return ascent.approach(ROUGH, windows) if windows > 1 else ascent.advance()
    except Halt as halt:
        if halt.ending not in BROKEN:
            raise
    except np.linalg.LinAlgError:
        pass
    return None
