"""Small numerical helpers that several folders use."""

import numpy as np

from stanvi._typing import AnyArray, Array

TINY = 1e-300  # keeps a divisor or a logarithm's argument from zero


def varying_columns(values: Array) -> AnyArray:
    """A fixed element, as of a correlation matrix, may vary by rounding."""
    return np.flatnonzero(np.ptp(values, axis=0) > 1e-12 * np.abs(values[0]))


def evenly(size: int, most: int) -> AnyArray:
    """Evenly spaced positions below `size`: all of them, or else `most`."""
    count = min(size, most)
    return np.arange(count) * size // max(count, 1)


def even_slices(count: int, most: int) -> list[slice]:
    """As few as will cover `count` rows, with at most so many in each."""
    parts = -(-count // most)
    return [slice(part * count // parts, (part + 1) * count // parts) for part in range(parts)]


def differ(one: Array, other: Array, share: float = 1e-4) -> AnyArray:
    return np.abs(one - other) > share * np.abs(other)
