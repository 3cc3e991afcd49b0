"""The constant part of the Gaussian, by the Fisher divergence between draws and gradients.

The covariance that minimises it is the geometric mean of the draws' and the inverse of the
gradients' (Seyboldt, Carlson & Carpenter). For a Gaussian posterior that is exact, however little
of it the draws have covered.
"""

import math
from collections.abc import Sequence

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.learned.gaussian import Affine, Blocks, Local, LowRank, Table, Tabled
from stanvi.refine.maps.scored import Scored

_MOST_DIRECTIONS = 200
_WORTH_A_DIRECTION = np.log(1.5)  # of its variance, which would otherwise be taken as one
_RIDGE, _ROUNDING = 1e-8, 1e-14
_SHRINKAGE = 1e-3  # of a regression whose columns may be alike


def whitening(
    seen: Scored, is_held_out: AnyArray, drivers: AnyArray, groups: Sequence[AnyArray]
) -> tuple[Affine, LowRank, Local]:
    """Each of `groups` has the coordinates of a table, by effect and group."""
    (size, dimension), count = seen.points.shape, len(drivers)
    first = np.concatenate([drivers, *(table.ravel() for table in groups)])
    order = np.append(first, np.setdiff1d(np.arange(dimension), first))
    starts = np.cumsum([count, *(table.size for table in groups)])
    tables = [Table(start, *table.shape) for start, table in zip(starts, groups, strict=False)]

    points, gradients = (part.take(order, axis=1) for part in seen)
    location, mean_gradient = points.mean(axis=0), gradients.mean(axis=0)
    points -= location
    gradients -= mean_gradient
    sds = points[:, :count].std(axis=0)
    standard = points[:, :count] / sds
    colour = power(standard.T @ standard / size + _RIDGE * np.eye(count), 0.5)
    white = standard @ np.linalg.inv(colour)
    # What is left of both when the drivers are held still gives the others' conditional covariance.
    regression = np.linalg.pinv(white)
    slopes, pull_slopes = regression @ points, regression @ gradients
    points -= white @ slopes
    gradients -= white @ pull_slopes

    root, inverse_root = _block_roots(points, gradients, count, tables)
    points, gradients = inverse_root.times(points), root.times(gradients)
    directions, factors = _directions(points, gradients, is_held_out, count)
    low_rank = LowRank(directions, np.pad(np.log(factors)[None], [(0, count), (0, 0)]))
    points, gradients = (
        low_rank.stretched(points, 1 / factors),
        low_rank.stretched(gradients, factors),
    )
    log_scales = np.zeros((1 + count, dimension))
    log_scales[0, count:] = np.log(points.std(axis=0) / gradients.std(axis=0))[count:] / 2

    # The mean gradient should be zero, at any drivers, so a Newton step mends the locations.
    pulls = low_rank.stretched(root.times(np.vstack([mean_gradient, pull_slopes])), factors)
    steps = root.times(low_rank.stretched(pulls, factors))
    location += steps[0] / np.fmax((gradients @ pulls[0]).var() / (pulls[0] @ pulls[0]), 1)
    whole, moves = seen.gradients.take(order, axis=1), np.stack([slopes, steps[1:]])
    moves[..., :count], slopes = 0, np.zeros_like(slopes)
    slopes[:, :count] = colour * sds
    lengths = best_lengths(white, whole @ slopes.T, whole @ moves.mT)
    slopes += (lengths[..., None] * moves).sum(axis=0)

    shears = tuple(
        Tabled(t, np.zeros((1 + count, math.comb(t.effects, 2) * t.groups))) for t in tables
    )
    affine = Affine(order, np.argsort(order), location, slopes, root, inverse_root)
    return affine, low_rank, Local(log_scales, shears)


def best_lengths(drivers: Array, gradients: Array, changes: Array) -> Array:
    """How much of each change leaves a driver's gradient most nearly linear in the drivers.

    `changes` are by change, point and driver, and the result is by change and driver.
    """
    basis = np.linalg.qr(np.column_stack([np.ones(len(drivers)), drivers]))[0]
    columns = (changes - basis @ (basis.T @ changes)).transpose(2, 0, 1)
    products = columns @ columns.mT
    products += np.eye(len(changes)) * (_SHRINKAGE * products + _ROUNDING)
    return -np.linalg.solve(products, columns @ gradients.T[..., None])[..., 0].T


def power(symmetric: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(symmetric)
    values = np.maximum(values, _ROUNDING * values[..., -1:])
    return (vectors * values[..., None, :] ** exponent) @ vectors.mT


def _covariance(points: Array, gradients: Array, ridge: float = 0.0) -> Array:
    """From columns that are centred."""
    floor = ridge * len(points) * np.eye(points.shape[-1])
    half = power(points.mT @ points + floor, 0.5)
    return half @ power(half @ (gradients.mT @ gradients + floor) @ half, -0.5) @ half


def _block_roots(
    points: Array, gradients: Array, drivers: int, tables: list[Table]
) -> tuple[Blocks, Blocks]:
    scales = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
    inverses = 1 / scales
    scales[:drivers] = inverses[:drivers] = 0
    roots, inverse_roots = [], []
    for table in tables:
        own, pulls = (table.of(part).transpose(2, 0, 1).copy() for part in (points, gradients))
        block = _covariance(own, pulls)
        roots.append(Tabled(table, power(block, 0.5).T.copy()))
        inverse_roots.append(Tabled(table, power(block, -0.5).T.copy()))
    return Blocks(scales, tuple(roots)), Blocks(inverses, tuple(inverse_roots))


def _directions(
    points: Array, gradients: Array, is_held_out: AnyArray, drivers: int
) -> tuple[Array, Array]:
    """Those whose sd is far from one, and that sd."""
    most, is_used = min(_MOST_DIRECTIONS, (len(points) - drivers) // 2), ~is_held_out
    if points.shape[1] - drivers <= most:
        basis: Array = np.eye(points.shape[1])[drivers:]
    else:  # a point and its gradient cancel in every direction that is right already
        basis = _leading_directions(points[is_used] + gradients[is_used], most, drivers)
    points, gradients = points @ basis.T, gradients @ basis.T
    # Among so many, some look wrong by chance. So draws that had no part in the choice must agree.
    variances, vectors = np.linalg.eigh(_covariance(points[is_used], gradients[is_used], _RIDGE))
    spreads = [(part[is_held_out] @ vectors).std(axis=0) for part in (points, gradients)]
    logs = np.log([variances, spreads[0] / spreads[1]])
    kept = vectors[:, (np.sign(logs[0]) * logs > _WORTH_A_DIRECTION).all(axis=0)]
    variances, vectors = np.linalg.eigh(_covariance(points @ kept, gradients @ kept, _RIDGE))
    return (kept @ vectors).T @ basis, np.sqrt(variances)


def _leading_directions(rows: Array, count: int, drivers: int) -> Array:
    """Right singular vectors, from the smaller of the two Gram matrices."""
    if len(rows) >= rows.shape[1]:
        vectors = np.linalg.eigh(rows[:, drivers:].T @ rows[:, drivers:])[1][:, -count:]
        return np.pad(vectors.T, [(0, 0), (drivers, 0)])
    basis = np.linalg.eigh(rows @ rows.T)[1][:, -count:].T @ rows
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    overlaps, mixes = np.linalg.eigh(basis @ basis.T)  # rounding may have left some
    return (mixes / np.sqrt(overlaps))[:, overlaps > 0.5].T @ basis
