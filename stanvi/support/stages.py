"""The record of what a run did and decided, with the cost of each stage."""

import logging
import time
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage:
    """What was done, and the evaluations of the model and the time that it took."""

    what: str
    gradients: int
    densities: int
    seconds: float = field(compare=False)


class Ledger:
    """Each stage begins where the last ended, so their costs add up to the whole."""

    def __init__(self) -> None:
        self.stages: tuple[Stage, ...] = ()
        self._before = 0, 0, time.monotonic()

    def close(self, what: str, gradients: int, densities: int) -> None:
        """Ends a stage. The counts are the totals so far."""
        before, now = self._before, time.monotonic()
        stage = Stage(what, gradients - before[0], densities - before[1], now - before[2])
        self.stages, self._before = (*self.stages, stage), (gradients, densities, now)
        costs = stage.gradients, stage.densities, stage.seconds
        logger.info("%s: %d gradients, %d densities, %.2f s", what, *costs)
