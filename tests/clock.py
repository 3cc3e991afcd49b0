"""A clock for tests of timeouts, which the speed of the machine doesn't move."""

_TICK = 1e-6  # seconds a reading, so that no span is empty and the shortest timeouts run out


class Clock:
    """A test advances it, usually from a model's density, so that time is a count of calls."""

    def __init__(self):
        self.now = 0.0

    def read(self):
        self.advance(_TICK)
        return self.now

    def advance(self, seconds):
        self.now += seconds
