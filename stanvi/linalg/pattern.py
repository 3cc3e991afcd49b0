"""Which entries of a Hessian aren't zero, from about 4√n gradients where few are.

A coordinate's gradient stays the same unless one of its neighbours moves. So coordinates are moved
in groups, by their remainders modulo a few primes, and the groups to which a row responds name its
neighbours (the Chinese remainder theorem).
"""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray

_PRIMES = 4
_CROWDED = 0.3  # of a prime's groups; a row that responds to more is probed by itself
_HUB, _MAX_ALONE = 0.95, 600
_BLOCK_VALUES = 2**19


def find_pattern(responds: Callable[[AnyArray], AnyArray], size: int) -> Any | None:
    """A symmetric sparse matrix of booleans, or None if it is too dense to be of use.

    `responds` says which gradients change, for each row that says which coordinates move.
    """

    def responses(groups: AnyArray, count: int) -> AnyArray:
        rows, found = max(1, _BLOCK_VALUES // size), [np.zeros((0, size), dtype=bool)]
        for start in range(0, count, rows):
            chosen = groups == np.arange(start, min(start + rows, count))[:, None]
            found.append(responds(chosen))
        return np.vstack(found)

    primes, index = list(islice(_primes_from(math.isqrt(size) + 1), _PRIMES)), np.arange(size)
    alone, hits = np.ones(size, dtype=bool), []
    if 2 * sum(primes) < size:
        shares = responses(index % primes[0], primes[0]).mean(axis=0)
        alone, hubs = shares > _CROWDED, shares > _HUB
        if hubs.any() and alone.sum() > hubs.sum() + primes[0]:  # hubs may be all that crowds them
            shares = responses(np.where(hubs, -1, index % primes[0]), primes[0]).mean(axis=0)
            alone = hubs | (shares > _CROWDED)
    if 2 * sum(primes) < size - alone.sum():
        hits = [responses(np.where(alone, -1, index % prime), prime) for prime in primes]
    else:
        alone[:] = True
    if alone.sum() > _MAX_ALONE:
        return None
    places, rows = np.nonzero(responses(np.where(alone, np.cumsum(alone) - 1, -1), alone.sum()))
    columns = np.flatnonzero(alone)[places]
    known = _symmetric(np.append(rows, index), np.append(columns, index), size)
    if not hits:
        return known
    rows, columns = _decode([hit & ~alone for hit in hits], primes)
    kept = ~alone[columns]
    found = sparse.csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), (size, size))
    return known + found.multiply(found.T)  # a chance agreement of remainders is seldom mutual


def _decode(hits: list[AnyArray], primes: list[int]) -> tuple[AnyArray, AnyArray]:
    size = hits[0].shape[1]
    rows, remainders = np.nonzero(hits[0].T)
    place, second = np.nonzero(hits[1].T[rows])
    rows, first = rows[place], remainders[place]
    columns = first + primes[0] * ((second - first) * pow(primes[0], -1, primes[1]) % primes[1])
    kept = columns < size
    for hit, prime in zip(hits[2:], primes[2:], strict=True):
        kept &= hit[columns % prime, rows]
    return rows[kept], columns[kept]


def _symmetric(rows: AnyArray, columns: AnyArray, size: int) -> Any:
    matrix = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return matrix + matrix.T


def _primes_from(least: int) -> Iterator[int]:
    return (n for n in count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))
