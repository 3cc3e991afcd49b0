"""The ways in which a posterior's parameters might be relabelled, from their shapes alone.

A move is a permutation of the declared parameters followed by their mirror images, which are their
values at the opposite point. So it can flip a sign, or turn a share into what is left of it.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray

_MOST_LABELS = 30  # a longer index is taken to be that of groups or of observations
_MOST_COMBINED = 7  # with more axes of one length, there are too many subsets to try them all
_INDICES = re.compile(r"\[([\d,]+)\]")


class Axis(NamedTuple):
    """One index of a variable. A single number is an axis of length one."""

    columns: AnyArray  # the variable's, in its shape
    place: int

    @property
    def length(self) -> int:
        return int(self.columns.shape[self.place])


def axes_of(labels: Sequence[str]) -> list[Axis]:
    """The axes of the variables whose elements have these labels, but for very long ones."""
    elements: dict[str, dict[tuple[int, ...], int]] = {}
    for column, label in enumerate(labels):
        index = tuple(int(k) - 1 for part in _INDICES.findall(label) for k in part.split(","))
        elements.setdefault(_INDICES.sub("", label), {})[index or (0,)] = column
    axes = []
    for columns in elements.values():
        shaped = np.reshape([columns[index] for index in sorted(columns)], np.add(max(columns), 1))
        axes += [Axis(shaped, place) for place in range(shaped.ndim)]
    return axes


def label_sets(axes: Sequence[Axis], is_share: AnyArray) -> Iterator[Sequence[Axis]]:
    """The sets of axes that may all be indexed by the same components.

    Where there are two components, a single number that `is_share` may be the first one's weight.
    """
    shares = [axis for axis in axes if axis.columns.size == 1 and is_share[axis.columns].all()]
    for length in sorted({axis.length for axis in axes if 1 < axis.length <= _MOST_LABELS}):
        alike = [axis for axis in axes if axis.length == length] + shares * (length == 2)
        yield from (chosen for chosen in _subsets(alike) if chosen[0].length > 1)


def swap(axes: Sequence[Axis], first: int, second: int, count: int) -> AnyArray:
    """The move that makes two labels trade places along these axes, among `count` parameters."""
    sources = np.arange(count)
    for axis in axes:
        if axis.length == 1:
            sources[axis.columns] += count
        else:
            order = np.arange(axis.length)
            order[[first, second]] = second, first
            sources[axis.columns] = sources[axis.columns.take(order, axis.place)]
    return move_from(sources)


def flips(axes: Sequence[Axis], is_signed: AnyArray) -> Iterator[AnyArray]:
    """The moves that flip the signs of whole variables, or of one label's part of them."""
    signed = [axis for axis in axes if is_signed[axis.columns].all()]
    parts = [
        [axis.columns.take(label, axis.place) for axis in chosen]
        for chosen in label_sets(signed, np.zeros_like(is_signed))
        for label in range(chosen[0].length)
    ]
    variables = [axis for axis in signed if axis.place == 0]
    parts += [[axis.columns for axis in chosen] for chosen in _subsets(variables)]
    for part in parts:
        sources = np.arange(count := len(is_signed))
        for columns in part:
            sources[columns] = (sources[columns] + count) % (2 * count)
        yield move_from(sources)


def move_from(sources: AnyArray) -> AnyArray:
    """The move in which each parameter takes its source's value, and so do their mirror images."""
    return np.append(sources, (sources + len(sources)) % (2 * len(sources)))


def _subsets(axes: Sequence[Axis]) -> Iterator[Sequence[Axis]]:
    """All that aren't empty; or of many axes, those that hold or leave out two at most."""
    for size in range(len(axes), 0, -1):
        if len(axes) <= _MOST_COMBINED or min(size, len(axes) - size) <= 2:
            yield from combinations(axes, size)
