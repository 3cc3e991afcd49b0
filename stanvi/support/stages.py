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
        self._last_ended = time.monotonic()

    @property
    def gradients(self) -> int:
        return sum(stage.gradients for stage in self.stages)

    @property
    def densities(self) -> int:
        return sum(stage.densities for stage in self.stages)

    def close(self, what: str, gradients: int, densities: int) -> None:
        """Ends a stage that took so many evaluations."""
        began, self._last_ended = self._last_ended, time.monotonic()
        seconds = self._last_ended - began
        self.stages += (Stage(what, gradients, densities, seconds),)
        logger.info("%s: %d gradients, %d densities, %.2f s", what, gradients, densities, seconds)
