"""Questions about a table of draws that several folders ask."""

import numpy as np

from stanvi._typing import AnyArray, Array


def varying_columns(values: Array) -> AnyArray:
    """A fixed element, as of a correlation matrix, may vary by rounding."""
    return np.flatnonzero(np.ptp(values, axis=0) > 1e-12 * np.abs(values[0]))
