"""Which coordinates act on each other directly, read from a few gradients.

A small random move s changes the gradient by −Hs. Where a row of the Hessian H has only a few large
elements, about a hundred such moves fix them, however many coordinates there are.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.member import Member
from stanvi.target import MeteredTarget

_PROBES = 112
_WIDTH = 1e-2  # of a move, in conditional standard deviations
_CANDIDATES, _ROUNDS = 8, 2  # elements that a round adds to a row
_WEAKEST = 0.01
_SIGNIFICANT = 6.0  # standard errors; the best of 100,000 by chance is under 5
_BLOCK_ELEMENTS = 2**21
_HUGE, _RIDGE = 1e15, 1e-3


class Neighbours(NamedTuple):
    """Pairs of coordinates, each pair once."""

    first: AnyArray
    second: AnyArray
    strength: Array  # the size of their partial correlation


def find_neighbours(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Neighbours:
    """Of the rows that there is time for. The work is O(m²), but all in matrix products."""
    copula, size = member.copula, member.copula.dimension
    unit = copula.margins.scale / np.sqrt(copula.correlation.precision_diagonal)
    # Not the centre itself, where terms such as the products of two effects all vanish.
    point = copula.margins.location + 0.5 * unit * rng.standard_normal(size)
    signs = 2 * rng.integers(0, 2, (size, _PROBES)).astype(np.float32) - 1
    responses = _responses(target, point, unit, signs)
    diagonal = np.vecdot(responses, signs) / _PROBES
    found, rows = [], max(1, _BLOCK_ELEMENTS // max(size, 2 * _CANDIDATES * _PROBES))
    for start in range(0, size, rows):
        own = np.arange(start, min(start + rows, size))
        others, elements = _pursue(responses[own], signs, own)
        found.append((np.repeat(own, others.shape[1]), others.ravel(), elements.ravel()))
        if target.seconds_left <= 0:
            break
    one, other, elements = (np.concatenate(parts) for parts in zip(*found, strict=True))
    # q has matched the mean curvature, so in its units a diagonal far below one is a passing one.
    diagonal = np.maximum(diagonal, 0.5)
    strength = np.minimum(np.abs(elements) / np.sqrt(diagonal[one] * diagonal[other]), 1)
    strong = (strength > _WEAKEST) & (one != other)
    one, other, strength = one[strong], other[strong], strength[strong]
    first, second = np.minimum(one, other), np.maximum(one, other)
    once = np.unique(first * size + second, return_index=True)[1]
    return Neighbours(first[once], second[once], strength[once])


def _responses(target: MeteredTarget, point: Array, unit: Array, signs: Array) -> Array:
    """H·signs in units of `unit`. A row that isn't finite is zero, as if it had no elements."""
    value, gradient = target.log_density_gradient(point[None])
    responses, rows = np.zeros_like(signs), max(2, _BLOCK_ELEMENTS // 4 // len(point))
    for start in range(0, _PROBES, rows):
        moves = signs[:, start : start + rows].T * (_WIDTH * unit)
        values, gradients = target.log_density_gradient(point + moves)
        if not np.isfinite(values + value).all() or target.seconds_left <= 0:
            return np.zeros_like(signs)
        responses[:, start : start + rows] = ((gradient - gradients) * (unit / _WIDTH)).T
    responses[~(np.abs(responses).max(axis=1) < _HUGE)] = 0
    return responses


def _pursue(responses: Array, signs: Array, own: AnyArray) -> tuple[AnyArray, Array]:
    """Matching pursuit: the likely columns of each row, and the elements that stand out."""
    columns = own[:, None]
    for _ in range(_ROUNDS):
        scores = np.abs(_regress(responses, signs[columns])[1] @ signs.T)
        np.put_along_axis(scores, columns, -1, axis=1)
        best = np.argpartition(scores, -_CANDIDATES, axis=1)[:, -_CANDIDATES:]
        columns = np.hstack([columns, best])
    # Columns picked for their fit understate the noise, so it is measured again without them.
    kept = np.ones(columns.shape, dtype=bool)
    for _ in range(2):
        elements, rest = _regress(responses, signs[columns] * kept[:, :, None])
        errors = np.sqrt(np.vecdot(rest, rest))[:, None] / _PROBES
        kept = np.abs(elements) > _SIGNIFICANT * errors
    return columns, elements * kept


def _regress(responses: Array, designs: Array) -> tuple[Array, Array]:
    """Least squares for each row on its own design: the coefficients, and what is left."""
    gram = designs @ designs.swapaxes(1, 2) + _RIDGE * np.eye(designs.shape[1], dtype=designs.dtype)
    coefficients = np.linalg.solve(gram, designs @ responses[:, :, None])
    return coefficients[:, :, 0], responses - (coefficients.swapaxes(1, 2) @ designs)[:, 0]
