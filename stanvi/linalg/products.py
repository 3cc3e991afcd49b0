"""Products with the precision matrix, from differences of gradients."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.support.arrays import TINY, even_slices
from stanvi.target import Target

_STEP = 1e-5  # in conditional standard deviations
_BLOCK_VALUES = 2**19


class RejectedError(Exception):
    """The model rejects a point at which something had to be measured."""


class Products:
    """With minus the Hessian in some coordinates, averaged over a few `points`."""

    def __init__(self, target: Target, points: Array, among: AnyArray, unit: Array) -> None:
        """`unit` is roughly each of those coordinates' conditional standard deviation."""
        self._target, self._points, self._among, self.unit = target, points, among, unit
        self._base = self._gradients(points)

    def __call__(self, vectors: Array) -> Array:
        """A row for each. Short vectors stand for the first coordinates alone."""
        count, products = vectors.shape[1], np.zeros((len(vectors), len(self._among)))
        lengths = _STEP / (np.abs(vectors / self.unit[:count]).max(axis=1, keepdims=True) + TINY)
        for rows in even_slices(len(vectors), max(4, _BLOCK_VALUES // len(self._among))):
            moves = np.zeros((rows.stop - rows.start, self._target.dimension))
            moves[:, self._among[:count]] = lengths[rows] * vectors[rows]
            for point, base in zip(self._points, self._base, strict=True):
                products[rows] += base - self._gradients(point + moves)
        products /= lengths * len(self._points)
        return products

    def _gradients(self, points: Array) -> Array:
        values, gradients = self._target.log_density_gradient(points)
        if not np.isfinite(values).all():
            raise RejectedError
        return gradients.take(self._among, 1)
