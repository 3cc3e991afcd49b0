"""A second start. Where the density has plateaus, every climb may end on one."""

from collections.abc import Iterator

import numpy as np

from stanvi.optimize.ascent import Ascent
from stanvi.optimize.proposal import Proposal
from stanvi.optimize.settings import Start
from stanvi.optimize.stopping import ROUGH, SETTLING_WINDOWS
from stanvi.optimize.structure import growth
from stanvi.optimize.window import LOST

_NARROW = 0.1


def cold_starts(ascent: Ascent) -> Iterator[Proposal]:
    """Narrow and at zero, if the start was far off. Each has as long to settle."""
    if ascent.start and ascent.settings.inits is None and ascent.window.spread > LOST:
        ascent.approach(ROUGH, SETTLING_WINDOWS)
        size = ascent.target.dimension
        start = Start(np.zeros(size), np.full(size, _NARROW), 0.0)
        member = growth.from_start(start, ascent.settings, growth.is_full(ascent.best))
        yield Proposal("a start at zero", member, SETTLING_WINDOWS)
