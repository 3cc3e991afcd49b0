"""Curvature layers with random tables, in which every part is at work."""

import numpy as np

from stanvi.family.curvature.curves import BASIS_SIZE, KNOTS, Curves
from stanvi.family.curvature.layer import CurvatureLayer
from stanvi.family.curvature.scales import Budget, Scales
from stanvi.family.curvature.term import Blocks, Term
from stanvi.family.curvature.warp import Warp


def random_curvature(size, rng):
    """The first half of the coordinates, rounded down, are the drivers."""
    count, others = size // 2, size - size // 2
    curves = Curves(rng.normal(0, 0.3, count), rng.uniform(0.7, 1.2, count), np.zeros(count))
    knots = np.sort(rng.normal(0, 1, (count, 4)), axis=1) + np.arange(4) / 2
    warp = Warp(knots, rng.uniform(0.6, 1.5, (count, 4)), knots[:, 0] + 0.2)
    terms = tuple(random_term(count, others, rng) for _ in range(2))
    order, stages = count + rng.permutation(others), np.arange(1, min(others, 2))
    return CurvatureLayer(np.arange(count), order, stages, curves, terms, warp)


def random_term(count, size, rng):
    def tables(drivers, *shape, spread=0.25):
        """Level at both ends, so that no far draw overflows."""
        bump = np.append(np.exp(-(KNOTS**2) / 4), 0)
        return np.einsum("k,d...->dk...", bump, rng.uniform(-spread, spread, (drivers, *shape)))

    def symmetric(halves):
        return (halves + halves.swapaxes(-1, -2)).reshape(*halves.shape[:-2], -1) / (2 * size)

    rows, columns = np.divmod(np.arange(size * size), size)
    precision = symmetric(rng.uniform(-0.3, 0.3, (size, size))) + 0.6 * (rows == columns)
    changes = np.concatenate([symmetric(tables(1, size, size)), tables(1, size)], axis=-1)
    budgets, blocks, everyone = (), (), np.arange(count)
    if size > 1:
        budgets = (Budget(everyone, np.array([0, 1]), np.array([0.3, 0.7]), np.array([2.0])),)
        identity = np.multiply.outer(np.arange(BASIS_SIZE) < len(KNOTS), np.eye(2))
        members = np.arange(size - size % 2).reshape(2, -1)
        blocks = (Blocks(members, everyone[::-1], identity + tables(count, 2, 2)),)
    values = np.append(precision, rng.normal(0, 0.3, size))
    scales = Scales(tables(count, size + 1), budgets)
    return Term(rows, columns, values, scales, blocks, everyone[:1], changes)
