"""From a user's seed to random numbers."""

import numpy as np

from stanvi.errors import whole_number


def generator_for(seed: object) -> np.random.Generator:
    """Without a seed, the numbers differ each time."""
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
