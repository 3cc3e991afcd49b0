"""The values that an integer takes over the steps of a loop, where the data give them.

They prove the sizes of ragged data, such as that `last[j] - first[j] + 1` is always `count[j]`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray
from stanvi.stan.checks.sizes import Sum

_MOST_STEPS = 10**7  # of a loop, whose counter then takes 80 MB


class _Course(NamedTuple):
    counter: int | None  # the symbol of the loop's counter, or None for a constant
    values: AnyArray  # one for each step


class Steps:
    """This class knows the loops' counters and the data's elements, by their symbols."""

    def __init__(self) -> None:
        self._counters = dict[int, range]()
        self._elements = dict[int, tuple[AnyArray, Sequence[Sum]]]()

    def add_counter(self, symbol: Sum, first: Sum, last: Sum) -> None:
        if first.number is not None and last.number is not None:
            self._counters[symbol.newest] = range(first.number, last.number + 1)

    def add_element(self, symbol: Sum, array: AnyArray, indices: Sequence[Sum]) -> None:
        self._elements[symbol.newest] = array, indices

    def values_of(self, total: Sum) -> AnyArray | None:
        """The method returns every value of the sum, or None unless one loop decides them all."""
        course = self._of_sum(total)
        return course.values if course else None

    def _of_sum(self, total: Sum) -> _Course | None:
        parts = _together([self._of_symbol(symbol) for symbol, _ in total.terms])
        if parts is None:
            return None
        counter, values = parts
        terms = (each * multiple for each, (_, multiple) in zip(values, total.terms, strict=True))
        return _Course(counter, sum(terms, np.zeros(1, np.int64)))

    def _of_symbol(self, symbol: int) -> _Course | None:
        if symbol == Sum.of(1).newest:
            return _Course(None, np.ones(1, np.int64))
        if (steps := self._counters.get(symbol)) and len(steps) <= _MOST_STEPS:
            return _Course(symbol, np.arange(steps.start, steps.stop))
        if symbol not in self._elements:
            return None
        array, indices = self._elements[symbol]
        if (parts := _together([self._of_sum(index) for index in indices])) is None:
            return None
        counter, places = parts
        if any(k.min() < 1 or k.max() > size for k, size in zip(places, array.shape, strict=True)):
            return None
        return _Course(counter, array[tuple(k - 1 for k in places)].astype(np.int64))


def _together(courses: Sequence[_Course | None]) -> tuple[int | None, list[AnyArray]] | None:
    """The function returns the counter and the values, unless one is unknown or of another loop."""
    known = [course for course in courses if course]
    counters = {course.counter for course in known} - {None}
    if len(known) < len(courses) or len(counters) > 1:
        return None
    return next(iter(counters), None), [course.values for course in known]
