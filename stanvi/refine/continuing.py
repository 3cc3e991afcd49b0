"""Earlier chains, run on to a larger effective size."""

import math

import numpy as np

from stanvi._typing import AnyArray
from stanvi.refine.chains import Chains, Sampler
from stanvi.refine.health import FEWEST_EFFECTIVE, examine
from stanvi.refine.walk import CHAINS
from stanvi.support.arrays import evenly

_ATTEMPTS = 3  # effective sizes add up only roughly


def continued(sampler: Sampler, chains: Chains) -> Chains:
    """Old and new draws share the rows as they do the effective size. Rough ones are dropped."""
    goal = sampler.goal
    for _ in range(_ATTEMPTS):
        health, rows = chains.health, len(chains.points)
        if health.is_good(goal.effective_size) and rows >= CHAINS * goal.length:
            break
        have = health.effective_size if health.is_smooth else 0
        whole = max(have * health.growth_needed(goal.effective_size), goal.effective_size)
        size = max(math.ceil(whole - have), FEWEST_EFFECTIVE)
        kept = min(int(goal.length * have / (have + size)), rows // CHAINS)
        rest = goal._replace(length=goal.length - kept, effective_size=size)
        new = sampler._replace(goal=rest).from_chains(chains)
        if new is None:
            break
        joined = _joined(chains, thinned(rows, CHAINS, CHAINS * kept), new) if kept else new
        if not (sampler.target.expiry and joined.health.merit < health.merit):
            chains = joined
        if not new.health.is_good(size) or sampler.target.expiry:
            break
    return chains


def thinned(rows: int, chains: int, draws: float) -> AnyArray:
    """Evenly spaced, and as many of each chain as make up these draws."""
    length = rows // chains
    kept = evenly(length, math.ceil(min(draws / chains, length)))
    return (length * np.arange(chains)[:, None] + kept).ravel()


def end_to_end(chains: int, *parts: AnyArray) -> AnyArray:
    """Each chain's rows of the first part, and then of the next."""
    by_chain = [part.reshape(chains, -1, *part.shape[1:]) for part in parts]
    return np.concatenate(by_chain, axis=1).reshape(-1, *parts[0].shape[1:])


def _joined(old: Chains, rows: AnyArray, new: Chains) -> Chains:
    points = end_to_end(CHAINS, old.points[rows], new.points)
    values = end_to_end(CHAINS, old.parameters[rows], new.parameters)
    statistics = {
        k: end_to_end(CHAINS, old.statistics[k][rows], v) for k, v in new.statistics.items()
    }
    return Chains(points, values, statistics, examine(values, statistics, CHAINS))
