"""Runs several searches at once: each on a thread if that pays, or else with shared batches."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from stanvi._typing import Array
from stanvi.target import MeteredTarget

Result = TypeVar("Result")
# Yields rows of points, and is sent their log densities and gradients.
Search = Generator[Array, tuple[Array, Array], Result]


def is_short_of_time(target: MeteredTarget) -> bool:
    return target.seconds_left < target.timeout / 3


def together(target: MeteredTarget, searches: Sequence[Search[Result]]) -> list[Result]:
    """Their results, in order. When time runs short, only the first goes on.

    The results don't depend on the threads, so long as no two searches share random numbers.
    """
    if target.threads and target.threads.are_worthwhile:
        alone = [{place: search} for place, search in enumerate(searches)]
        parts = target.threads.map(partial(_in_lockstep, target), alone)
    else:
        parts = [_in_lockstep(target, dict(enumerate(searches)))]
    return [part[place] for part in parts for place in sorted(part)]


def answered(search: Search[Result], density: Callable[[Array], tuple[Array, Array]]) -> Result:
    """The result of one search, on any density."""
    try:
        points = next(search)
        while True:
            points = search.send(density(points))
    except StopIteration as end:
        return end.value


def _in_lockstep(target: MeteredTarget, running: dict[int, Search[Result]]) -> dict[int, Result]:
    results: dict[int, Result] = {}
    answers: dict[int, tuple[Array, Array]] = {}
    while running:
        asked = {}
        for place, search in running.items():
            try:
                asked[place] = search.send(answers[place]) if answers else next(search)
            except StopIteration as end:
                results[place] = end.value
        if asked and is_short_of_time(target):
            asked = {place: points for place, points in asked.items() if place == 0}
        running = {place: running[place] for place in asked}
        if asked:
            values, gradients = target.log_density_gradient(np.concatenate(list(asked.values())))
            first = 0
            for place, points in asked.items():
                rows = slice(first, first := first + len(points))
                answers[place] = values[rows], gradients[rows]
    return results
