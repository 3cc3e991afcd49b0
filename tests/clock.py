"""A clock for tests of timeouts, which moves only when a test moves it."""

import sys
import time


class Clock:
    """It stands in for the `time` module in all of stanvi, and in no other package."""

    def __init__(self, monkeypatch):
        self._now = 0.0
        for name, module in list(sys.modules.items()):
            if name.startswith("stanvi.") and getattr(module, "time", None) is time:
                monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return self._now

    perf_counter = monotonic

    def advance(self, seconds):
        self._now += seconds
