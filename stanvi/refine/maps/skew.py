"""The Yeo-Johnson shapes that make some draws most Gaussian, under a normal prior."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.learned.skew import Skew
from stanvi.family.transforms import YeoJohnson
from stanvi.support.arrays import evenly

_SHAPES = np.linspace(-0.8, 0.8, 17)
_MOST_POINTS = 300
# A shape below this may be noise, which would bend a narrow ridge between two coordinates.
_CLEAR = 0.25


def learn_skew(points: Array, columns: AnyArray, effective_size: float) -> Skew:
    values, transform = points[evenly(len(points), _MOST_POINTS)][:, columns], YeoJohnson()
    location, scale = np.median(values, axis=0), values.std(axis=0)
    standard = (values - location) / scale
    shapes = _SHAPES[:, None, None]
    spread = transform.forward(standard, shapes[None]).std(axis=1)
    log_slope = np.tanh(shapes[:, 0]) * (np.sign(standard) * np.log1p(np.abs(standard))).mean(0)
    scores = effective_size * (log_slope - np.log(spread)) - shapes[:, 0] ** 2 / 0.2
    return Skew(columns, location, scale, _SHAPES[scores.argmax(0)][None])


def is_clearly_skewed(points: Array, effective_size: float) -> AnyArray:
    """Returns whether each column has a long tail, which chains are slow to enter and leave."""
    shapes = learn_skew(points, np.arange(points.shape[1]), effective_size).shape[0]
    return np.abs(shapes) > _CLEAR
