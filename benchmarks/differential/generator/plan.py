"""Which constructs each seed writes, so that a round of seeds has every one in every way."""

from collections import defaultdict
from functools import cache, lru_cache
from math import ceil
from random import Random
from typing import NamedTuple

from benchmarks.differential.generator import controls, declarations, densities, operations
from benchmarks.differential.generator.sites import Construct

_IN_A_PROGRAM = 10  # constructs; with more, one that rejects a point would hide too many
_IN_A_REFUSED_PROGRAM = 30  # so that few programs are refused
_WITHOUT_PARAMETERS = "data", "transformed data"

Task = tuple[Construct, bool]  # with whether it is of containers


class Share(NamedTuple):
    """The constructs of one program."""

    place: str
    source: str
    tasks: list[Task]


@cache
def constructs() -> list[Construct]:
    modules = operations, declarations, densities, controls
    return [construct for module in modules for construct in module.constructs()]


def round_of_seeds(number: int = 0) -> range:
    """The function returns the seeds of a round, which between them cover the grammar."""
    count = len(_shares(0))
    return range(number * count, (number + 1) * count)


def share_of(seed: int) -> Share:
    number, position = divmod(seed, len(round_of_seeds()))
    return _shares(number)[position]


@lru_cache(maxsize=4)
def _shares(round_number: int) -> list[Share]:
    rng, groups = Random(round_number), defaultdict(list)
    for construct in constructs():
        for place in construct.places:
            may_vary = construct.has_operands and place not in _WITHOUT_PARAMETERS
            for source in ("data", "parameters")[: 1 + may_vary]:
                tasks = [(construct, is_container) for is_container in construct.forms]
                groups[place, source, construct.is_refused] += tasks
    shares = [Share("", "", [])]  # the empty program
    for (place, source, is_refused), tasks in groups.items():
        rng.shuffle(tasks)
        count = ceil(len(tasks) / (_IN_A_REFUSED_PROGRAM if is_refused else _IN_A_PROGRAM))
        shares += [Share(place, source, tasks[first::count]) for first in range(count)]
    return rng.sample(shares, len(shares))
