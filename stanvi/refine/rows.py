"""Thinning and joining the rows of chains that follow each other."""

import math

import numpy as np

from stanvi._typing import AnyArray
from stanvi.support.arrays import evenly


def thinned(rows: int, chains: int, draws: float) -> AnyArray:
    """Evenly spaced, and as many of each chain as make up these draws."""
    length = rows // chains
    kept = evenly(length, math.ceil(min(draws / chains, length)))
    return (length * np.arange(chains)[:, None] + kept).ravel()


def end_to_end(chains: int, *parts: AnyArray) -> AnyArray:
    """Each chain's rows of the first part, and then of the next."""
    by_chain = [part.reshape(chains, -1, *part.shape[1:]) for part in parts]
    return np.concatenate(by_chain, axis=1).reshape(-1, *parts[0].shape[1:])
