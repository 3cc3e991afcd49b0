"""Waiting for the chains of NUTS, until they end, their time is up or the user interrupts."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait

from stanvi.reference.runs import Plan
from stanvi.support.progress import counting_bar

_BETWEEN_LOOKS = 0.05  # seconds: too short for a user to notice, and too long to cost anything


class Watch:
    """A watch follows one run, whose time counts from when the watch is made."""

    def __init__(self, plan: Plan, label: str) -> None:
        self._plan, self._label, self._began = plan, label, time.monotonic()
        self.ending = "finished"  # or why the run must stop: "timeout" or "interrupted"

    @property
    def seconds(self) -> float:
        """The property returns the time that the run has taken so far."""
        return time.monotonic() - self._began

    def interrupt(self) -> None:
        self.ending = "interrupted"

    def wait_for(self, jobs: Sequence[Future[None]], iterations: Callable[[], int]) -> None:
        """The method returns once the jobs are done or must be stopped, which `ending` tells.

        `iterations` counts those made so far, in all chains.
        """
        plan, shown = self._plan, 0
        try:
            with counting_bar(plan.progress, self._label, plan.chains * plan.iterations) as advance:
                is_running = True
                while is_running and self.ending == "finished":
                    is_running = bool(wait(jobs, _BETWEEN_LOOKS).not_done)
                    made = iterations()
                    for _ in range(made - shown if plan.progress else 0):
                        advance()
                    shown = made
                    if is_running and plan.timeout is not None and self.seconds >= plan.timeout:
                        self.ending = "timeout"
        except KeyboardInterrupt:  # from a handler that is not ours
            self.interrupt()

    def check_ending(self, longest: int) -> None:
        """The method raises the cause of an early end, unless there are draws that are wanted.

        `longest` is the most iterations that any chain has made.
        """
        if self.ending == "finished" or (self._plan.may_end_early and longest > self._plan.warmup):
            return
        raise KeyboardInterrupt if self.ending == "interrupted" else TimeoutError
