"""One driver's effect on one term, whose curvature along the driver's axis is M = T'HT.

A coordinate's scale is the root of its diagonal's ratio. In a block, T is triangular and follows
from the ratio of Cholesky factors. That T must then explain the rest of M, and the gradient.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import MIDDLE
from stanvi.linalg.hessians import Expansion
from stanvi.optimize.curvature.reading.axes import Axis
from stanvi.support.arrays import TINY

_CURVATURE_LEFT, _GRADIENT_LEFT = 0.003, 0.03  # the shares of their changes that T may leave
_ROUNDING, _NEGLIGIBLE = 1e-5, 1e-3  # shares of a coordinate's curvature
_RIDGE = 1e-4  # of the rounding error
_ROUGH_ALLOWANCE = 30  # times as much curvature may be left by a scaling that is only rough


class Account(NamedTuple):
    """What a T explains of the axis."""

    curvature: bool
    gradient: bool


class Effect:
    def __init__(self, axis: Axis, rest: Expansion) -> None:
        """`rest` is the other term, which this driver leaves alone."""
        self.axis, self._hessians, self._rest = axis, axis.hessians, rest
        self._base = self._at(axis.base)
        self._diagonal = np.abs(axis.at_origin.precision[self._hessians.diagonal])

    def log_scales(self, knot: int, labels: AnyArray) -> Array:
        """One for all that share a label. NaN where none can be read."""
        own = self._hessians.diagonal
        there, here, floor = (
            np.bincount(labels, np.where(self.axis.touched, np.abs(values), 0))[labels]
            for values in (self._at(knot).precision[own], self._base.precision[own], self._diagonal)
        )
        readable = np.minimum(there, here) > _ROUNDING * floor
        logs = np.where(floor > 0, np.where(readable, np.log(there / here) / 2, np.nan), 0)
        if not (self.axis.acts_on_data and np.isnan(logs).any()):
            return logs
        # The gradient has no prior in it, and so shows a scale however small it is.
        pulls = np.log(self._at(knot).gradient / self._base.gradient)
        excess = (pulls - logs)[readable & self.axis.touched & np.isfinite(pulls)]
        faint = np.isnan(logs) & np.isfinite(pulls) & (np.bincount(labels)[labels] == 1)
        return np.where(faint, pulls - (np.median(excess) if len(excess) else 0), logs)

    def factor(self, knot: int, members: AnyArray, rough: bool = False) -> Array:
        """Of these blocks, whose curvatures are pooled: one alone may have too few data.

        A `rough` one ignores directions of negligible curvature, and so is smooth where T is all
        but singular, as for a Gaussian process. It is then T only up to a rotation.
        """
        there = self._at(knot, whole=not self.axis.touched[members].all())
        ridge = np.diag(_RIDGE * _ROUNDING * self._diagonal[members].sum(axis=1))
        if rough:
            own = self._rest.precision[self._hessians.diagonal]
            ridge += np.diag(_NEGLIGIBLE * np.abs(own[members]).sum(axis=1))
        pairs = members[:, None], members[None]
        roots = [
            _root(self._hessians.pick(found.precision, *pairs).sum(axis=2) + ridge)
            for found in (self._base, there)
        ]
        return np.linalg.solve(*roots) if np.isfinite(roots).all() else np.nan * ridge

    def account(self, labels: AnyArray, kinds: list[AnyArray], rough: bool = False) -> Account:
        """Of the T with a matrix for each of these `kinds` of block, and scales elsewhere."""
        hessians, axis, base = self._hessians, self.axis, self._base
        scales = np.nan_to_num(np.exp(self.log_scales(axis.first, labels)))
        if kinds:
            factors = [(members, self.factor(axis.first, members, rough)) for members in kinds]
            matrix = block_matrix(scales, factors)
            precision = hessians.entries(matrix.T @ hessians.matrix(base.precision) @ matrix)
            gradient = matrix.T @ base.gradient
        else:
            precision = scales[hessians.rows] * scales[hessians.columns] * base.precision
            gradient = scales * base.gradient
        seen, whole = self._at(axis.first), np.abs(axis.at(axis.first).precision[hessians.diagonal])
        unit = 1 / np.sqrt(np.maximum(whole, self._diagonal) + TINY)
        own = unit * (np.bincount(labels, axis.touched)[labels] > 0)
        pairs = own[hessians.rows] * own[hessians.columns]
        left = _CURVATURE_LEFT * (_ROUGH_ALLOWANCE if rough else 1)
        if not _explains(precision * pairs, seen.precision * pairs, base.precision * pairs, left):
            return Account(False, False)
        after, before = seen.gradient * unit, base.gradient * unit
        if not axis.acts_on_data or _explains(gradient * unit, after, before, _GRADIENT_LEFT):
            return Account(True, True)
        # It may weigh the data as a noise sd does. An intercept seems to as well, on one side or
        # for one effect, but can't switch them off.
        pulls = (self.log_pull(knot, labels) for knot in (axis.first, axis.check))
        return Account(True, not kinds and all(map(np.isfinite, pulls)) and axis.switches_off)

    def log_pull(self, knot: int, labels: AnyArray) -> float:
        """log e, by which the gradient grows more than the scales say; NaN if no such e will do."""
        unit = 1 / np.sqrt(self._diagonal + TINY)
        expected = np.nan_to_num(np.exp(self.log_scales(knot, labels))) * self._base.gradient * unit
        seen = self._at(knot).gradient * unit
        pull = expected @ seen / (expected @ expected + TINY)
        fits = pull > 0 and _explains(pull * expected, seen, 0 * seen, _GRADIENT_LEFT)
        return float(np.log(pull)) if fits else np.nan

    def logs(self, knot: int, labels: AnyArray, kept: AnyArray) -> Array:
        """The `kept` log scales, and then log e."""
        weighs = (
            self.axis.acts_on_data and abs(self.log_pull(self.axis.first, labels)) > _GRADIENT_LEFT
        )
        pull = self.log_pull(knot, labels) if weighs and kept.all() else 0
        return np.append(np.where(kept, self.log_scales(knot, labels), 0), pull)

    def is_exact_throughout(self, members: AnyArray) -> bool:
        """Whether these blocks' matrix explains the gradient over the bulk of the axis."""
        unit = 1 / np.sqrt(self._diagonal[members])
        before = self._base.gradient[members]
        return not self.axis.acts_on_data or all(
            _explains(
                self.factor(knot, members).T @ before * unit,
                self._at(knot).gradient[members] * unit,
                before * unit,
                _GRADIENT_LEFT,
            )
            for knot in (MIDDLE - 4, MIDDLE + 4)
        )

    def _at(self, knot: int, whole: bool = False) -> Expansion:
        return self.axis.at(knot, whole).less(self._rest)


def block_matrix(diagonal: Array, blocks: list[tuple[AnyArray, Array]]) -> sparse.csr_array:
    """With each pair's matrix on all the blocks of its members, in place of the diagonal."""
    index, kept = np.arange(len(diagonal)), diagonal.copy()
    parts = [(kept, index, index)]
    for members, matrix in blocks:
        kept[members] = 0
        spread = np.broadcast_arrays(matrix[:, :, None], members[:, None], members[None])
        parts.append((spread[0].ravel(), spread[1].ravel(), spread[2].ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)))


def _root(matrix: Array) -> Array:
    """Lower triangular R with R'JR = matrix, for signs J: away from a mode it may be indefinite."""
    matrix, root = matrix.copy(), np.zeros_like(matrix)
    for row in reversed(range(len(matrix))):
        pivot, entries = matrix[row, row], matrix[row, : row + 1]
        root[row, : row + 1] = entries * np.sign(pivot) / np.sqrt(np.abs(pivot))
        matrix[:row, :row] -= np.outer(entries[:-1], entries[:-1] / pivot)
    return root


def _explains(expected: Array, seen: Array, before: Array, share: float) -> bool:
    tolerance = share * np.linalg.norm(seen - before) + _ROUNDING * (np.linalg.norm(seen) + 1)
    return bool(np.linalg.norm(expected - seen) <= tolerance)
