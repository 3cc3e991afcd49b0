"""How many margins share one narrow direction of q."""

import numpy as np

from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.full import FullCorrelation


def coupling(correlation: Correlation) -> float:
    """The largest sum of one coordinate's squared partial correlations, its own among them.

    Parameters that each act on one margin, such as shapes, all see the same residual along a
    narrow direction. Their step is then a regression on that many features, and diverges unless
    the batch is as large or the rate as small. Factors make wide directions, and few narrow ones.
    """
    if not isinstance(correlation, FullCorrelation):
        return 1.0
    columns = correlation.inverse_root / np.sqrt(correlation.precision_diagonal)
    partial = columns.T @ columns
    return float(np.einsum("ij,ij->i", partial, partial).max())
