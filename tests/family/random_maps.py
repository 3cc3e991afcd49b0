"""A map of each kind with random values, in which every part is at work."""

import numpy as np

from stanvi.family.maps.conditional.layer import Coefficients, ConditionalLayer
from stanvi.family.maps.curvature.curves import BASIS_SIZE, KNOTS, Curves
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.maps.curvature.scales import Budget, Scales
from stanvi.family.maps.curvature.term import Blocks, Term
from stanvi.family.maps.interpolation.basis import Basis
from stanvi.family.maps.interpolation.layer import InterpolatedLayer
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.family.maps.learned.bending import Bend
from stanvi.family.maps.learned.centring import Centring, Paired, Shared
from stanvi.family.maps.learned.gaussian import Affine, Local, LowRank, Table, Tabled
from stanvi.family.maps.learned.gaussian import Blocks as GroupBlocks
from stanvi.family.maps.learned.layer import LearnedLayer
from stanvi.family.maps.learned.skew import Skew
from stanvi.family.maps.warp import Warp
from stanvi.linalg.triangle import Triangle


def random_curvature(size, rng):
    """The first half of the coordinates, rounded down, are the drivers."""
    count, others = size // 2, size - size // 2
    curves = Curves(rng.normal(0, 0.3, count), rng.uniform(0.7, 1.2, count), np.zeros(count))
    terms = tuple(random_term(count, others, rng) for _ in range(2))
    order, stages = count + rng.permutation(others), np.arange(1, min(others, 2))
    return CurvatureLayer(np.arange(count), order, stages, curves, terms)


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


def random_warp(size, rng):
    count = size // 2
    knots = np.sort(rng.normal(0, 1, (count, 4)), axis=1) + np.arange(4) / 2
    return Warp(np.arange(count), knots, rng.uniform(0.6, 1.5, (count, 4)), knots[:, 0] + 0.2)


def random_conditional(size, rng, curved=True):
    drivers = np.arange(size)[::-1][: min(3, size - 1)]
    frame = drivers, rng.normal(0, 0.3, len(drivers)), rng.uniform(1, 2, len(drivers))
    layer = ConditionalLayer.neutral(*frame, np.zeros((len(drivers) + 1, size)))
    layer = layer.with_curvature(*frame[1:]) if curved else layer
    values = (mask * rng.uniform(-0.12, 0.12, mask.shape) for mask in layer.masks)
    return layer.with_coefficients(Coefficients(*values))


def random_interpolated(size, rng):
    """One driver. With room for them, it has a sparse row, a hub and a vector that sums to zero."""
    others, head = size - 1, int(size > 2)

    def table(*shape):
        return rng.uniform(-0.2, 0.2, (*shape, 3))

    tail = table(others - head, others - head) * (1 - np.tri(others - head))[..., None]
    first = np.zeros(head, dtype=int)
    triangle = Triangle(first + 1, first, first + 1, table(head), table(head, 1), tail)
    basis = Basis(np.array([0.1]), np.array([[3.0]]), np.array([[-1.0, 0, 1]]))
    means, narrow = rng.normal(size=others), rng.uniform(-0.4, 0.4, (2, others, 1))
    order = np.array([0]), 1 + rng.permutation(others)
    sums = ZeroSums(np.array([[1, size]])[:head])
    log_scales = table(others) * [1, 0.1, 0.1]
    return InterpolatedLayer(
        *order, basis, triangle, means, table(others), log_scales, *narrow, sums
    )


def random_learned(size, rng):
    """One driver, which is a scale. With room for them, it has a table and a pair."""
    order, others = rng.permutation(size), size - 1
    tables = [Table(1, 2, 2)] if others >= 4 else []

    def rows(count, width=size, spread=0.15):
        """They leave the driver alone."""
        return rng.uniform(-spread, spread, (count, width)) * (np.arange(width) >= (width == size))

    ends = np.array([[[-np.inf, 0]], [[0, np.inf]]])
    is_effect = np.isin(np.arange(size), order[1:3])
    shared = Shared(order[:1], ends, rng.uniform(0.2, 0.6, (2, size)))
    pair = Paired(order[1:2], order[-1:], -np.ones(1), np.ones(1), rng.normal(0, 0.3, (3, 1)))
    centring = Centring(shared, (pair,) * (size > 3), np.where(is_effect, 0, -np.inf))
    skew = Skew(order[:1], np.array([0.1]), np.array([1.2]), np.array([[0.2]]))

    scales = rng.uniform(0.8, 1.3, size)
    block = np.eye(2) + rng.uniform(0, 0.3, (2, 1, 1))
    root, inverse_root = (
        GroupBlocks(diagonal * (np.arange(size) > 0), tuple(Tabled(t, own.T) for t in tables))
        for diagonal, own in ((scales, block), (1 / scales, np.linalg.inv(block)))
    )
    slopes = rows(1) + 0.9 * np.eye(1, size)
    affine = Affine(order, np.argsort(order), rng.normal(0, 0.2, size), slopes, root, inverse_root)
    direction = rows(1)
    low_rank = LowRank(direction / np.linalg.norm(direction), rows(2, 1))
    local = Local(rows(2), tuple(Tabled(t, rows(2, 2)) for t in tables))
    bend = Bend(np.arange(1), rows(4, spread=0.05)[[0, 1, 1, 3]])
    return LearnedLayer(order[:1], (centring,), (skew,), affine, low_rank, local, (bend,))


EXAMPLES = {
    "conditional": random_conditional,
    "curvature": random_curvature,
    "interpolated": random_interpolated,
    "learned": random_learned,
    "warp": random_warp,
}
