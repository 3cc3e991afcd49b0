"""Normal scores from kernel estimates of the margins."""

import numpy as np
from scipy import special

from stanvi._typing import Array

_MAX_KERNELS = 500
_ROWS_AT_ONCE = 4096


def normal_scores(values: Array) -> Array:
    """Φ⁻¹(G(y)) for one column, where G is a Gaussian kernel estimate with Abramson's bandwidths.

    Smoothing shrinks the scores, which a likelihood with unit variances would read as extra
    correlation, so they are standardised.
    """
    values = (values - np.median(values)) / np.ptp(values)
    centers = values
    if len(values) > _MAX_KERNELS:
        centers = np.quantile(values, (np.arange(_MAX_KERNELS) + 0.5) / _MAX_KERNELS)
    robust = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.349
    pilot = 0.9 * min(values.std(), robust or np.inf) * len(values) ** -0.2  # Silverman's rule
    density = np.exp(-0.5 * ((centers[:, None] - centers) / pilot) ** 2).mean(axis=1)
    widths = pilot * np.sqrt(np.exp(np.log(density).mean()) / density)
    blocks = np.array_split(values, -(-len(values) // _ROWS_AT_ONCE))
    levels = np.concatenate(
        [special.ndtr((b[:, None] - centers) / widths).mean(axis=1) for b in blocks]
    )
    scores = special.ndtri(np.clip(levels, 0.25 / len(values), 1 - 0.25 / len(values)))
    return (scores - scores.mean()) / scores.std()
