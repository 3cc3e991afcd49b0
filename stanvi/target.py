"""What is asked of a posterior, and the meter that counts and times the calls."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.support.arrays import TINY
from stanvi.support.stages import Ledger

_Result = TypeVar("_Result")
Ending = Literal[
    "converged", "max_steps", "timeout", "interrupted", "runaway", "unstable", "handed_over"
]
BROKEN = "unstable", "runaway"  # the endings that another q might not come to


class Halt(Exception):
    """The fit must end before it has converged."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Target(Protocol):
    """An unnormalised log density on the whole of Rᵐ, evaluated a batch of rows at a time.

    A point that the model rejects gets a value that is not finite; it never raises.
    """

    @property
    def dimension(self) -> int: ...

    def log_density(self, points: Array) -> Array: ...

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]: ...


class Region(Protocol):
    def contains(self, points: Array) -> AnyArray: ...


class Threads(Protocol):
    @property
    def are_worthwhile(self) -> bool: ...

    def map(self, function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]: ...


class MeteredTarget:
    """Counts evaluations, keeps the deadline, and marks every rejection as −∞ with no gradient."""

    def __init__(
        self,
        target: Target,
        timeout: float | None = None,
        evaluations: int = 0,
        seconds: float = 0.0,
        threads: Threads | None = None,
        probe: Target | None = None,
    ) -> None:
        """Time is kept back for the draws, up to half of `timeout`: that of so many `evaluations`,
        and `seconds` more. The target may be called from several of `threads` at once. A `probe`
        is the same density, which rejects where that would take very long.
        """
        self._probe = probe
        self._target, self.threads, self._counting = target, threads, threading.Lock()
        self.timeout, self._kept = timeout or math.inf, (evaluations, seconds)
        self.seconds_per_call = 0.0
        self.interrupted = False
        self.allowance = math.inf  # of gradients, after which chains take over
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout
        self.dimension = target.dimension
        self.gradient_evaluations = 0
        self.density_evaluations = 0
        self._region: Region | None = None
        self.ledger = Ledger()

    def note(self, what: str, unmetered_densities: int = 0) -> None:
        """Records what was done since the last note, with its cost. Only the last note may have
        densities that were not evaluated here."""
        ledger, densities = self.ledger, self.density_evaluations + unmetered_densities
        ledger.close(
            what, self.gradient_evaluations - ledger.gradients, densities - ledger.densities
        )

    @contextmanager
    def confined(self, region: Region | None) -> Iterator[None]:
        """Meanwhile, points outside the region are rejected."""
        before, self._region = self._region, region
        try:
            yield
        finally:
            self._region = before

    @contextmanager
    def probing(self, near: Array) -> Iterator[None]:
        """Meanwhile the probe answers, so long as it accepts these points of the posterior."""
        before, probe = self._target, self._probe
        if probe and probe is not before:
            self.gradient_evaluations += len(near)
            if np.isfinite(probe.log_density_gradient(near)[0]).all():
                self._target = probe
        try:
            yield
        finally:
            self._target = before

    @property
    def seconds_left(self) -> float:
        if self.interrupted or self.gradient_evaluations > self.allowance:
            return 0.0
        kept = self._kept[0] * self.seconds_per_call + self._kept[1]
        return self.deadline - time.monotonic() - min(kept, self.timeout / 2)

    def affordable(self, evaluations: int) -> int:
        """So many, or as many as there is time for."""
        left = self.deadline - time.monotonic()
        return int(np.clip(left / max(self.seconds_per_call, TINY), 0, evaluations))

    def release_kept_time(self) -> None:
        self._kept = 0, 0.0

    @property
    def expiry(self) -> Literal["interrupted", "timeout", "handed_over"] | None:
        """Why no time is left, if none is."""
        if self.seconds_left > 0:
            return None
        if self.interrupted:
            return "interrupted"
        return "handed_over" if self.gradient_evaluations > self.allowance else "timeout"

    def halt_if_expired(self) -> None:
        if ending := self.expiry:
            raise Halt(ending)

    def log_density(self, points: Array) -> Array:
        with self._counting:
            self.density_evaluations += len(points)
        values = self._walled(points, self._target.log_density(points))
        values[~np.isfinite(values)] = -np.inf
        return values

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        with self._counting:
            self.gradient_evaluations += len(points)
        started = time.monotonic()
        values, gradients = self._target.log_density_gradient(points)
        seconds = time.monotonic() - started - self.seconds_per_call * len(points)
        self.seconds_per_call += seconds / self.gradient_evaluations
        return with_rejections(self._walled(points, values), gradients)

    def _walled(self, points: Array, values: Array) -> Array:
        region = self._region
        return values if region is None else np.where(region.contains(points), values, -np.inf)


def with_rejections(values: Array, gradients: Array) -> tuple[Array, Array]:
    if not math.isfinite(values.dot(values) + np.vdot(gradients, gradients)):  # a quick test
        rejected = ~np.isfinite(values + gradients.sum(axis=1))
        values[rejected] = -np.inf
        gradients[rejected] = 0.0
    return values, gradients
