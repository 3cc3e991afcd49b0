"""Takes the skew out of some coordinates, such as the log of a scale that may be near zero."""

from dataclasses import dataclass

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Map
from stanvi.family.margins import Margins
from stanvi.family.transforms import YeoJohnson
from stanvi.support.arrays import evenly

_SHAPES = np.linspace(-0.8, 0.8, 17)
_MOST_POINTS = 300


@dataclass(frozen=True, eq=False)
class Skew(Map):
    columns: AnyArray
    margins: Margins

    def inverse(self, outer: Array) -> Array:
        inner = outer.copy()
        inner[:, self.columns] = self.margins.to_psi(outer[:, self.columns])
        return inner

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        outer = inner.copy()
        outer[:, self.columns], log_slope, bend, _ = self.margins.linearize(inner[:, self.columns])
        values, gradients = density(outer)
        pulled = gradients.copy()
        pulled[:, self.columns] = gradients[:, self.columns] * np.exp(log_slope) + bend
        return values + log_slope.sum(axis=1), pulled


def learn_skew(points: Array, columns: AnyArray, effective_size: float) -> Skew:
    """The Yeo-Johnson shapes that make the draws most Gaussian, under a standard normal prior."""
    values, transform = points[evenly(len(points), _MOST_POINTS)][:, columns], YeoJohnson()
    location, scale = np.median(values, axis=0), values.std(axis=0)
    standard = (values - location) / scale
    shapes = _SHAPES[:, None, None]
    spread = transform.forward(standard, shapes[None]).std(axis=1)
    log_slope = np.tanh(shapes[:, 0]) * (np.sign(standard) * np.log1p(np.abs(standard))).mean(0)
    scores = effective_size * (log_slope - np.log(spread)) - shapes[:, 0] ** 2 / 0.2
    return Skew(columns, Margins(transform, location, scale, _SHAPES[scores.argmax(0)][None]))
