"""Whether chains can be trusted, be they our own or those of Stan's NUTS."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.refine.mixing import mixing, rough_effective_sizes
from stanvi.support.arrays import varying_columns

# For each of these, the most that is "good" and the most that is "approximate".
R_HAT, DIVERGENT_SHARE = (1.05, 1.1), (0.005, 0.05)
FEWEST_EFFECTIVE = 100
_STUCK, _SHORTEST_STUCK = 0.25, 25  # a share of a chain without a move, and a number of draws
_SURPLUS = 1.06  # beyond an estimated length, which is noisy
_EXAMINED_FIRST, _FAR_BETTER = 64, 2.5


class Health(NamedTuple):
    effective_size: float  # the least of any parameter
    slowest: int  # that parameter's column
    r_hat: float  # the largest
    least_mixed: int
    divergences: int
    stuck_chains: int
    draws: int

    @property
    def is_smooth(self) -> bool:
        """Whether the steps suit the posterior. If they don't, a longer run is no cure."""
        return self.divergences <= DIVERGENT_SHARE[0] * self.draws and not self.stuck_chains

    @property
    def merit(self) -> float:
        """For a choice between two runs: the effective size, less a tenfold for rough steps."""
        return self.effective_size * (1 if self.is_smooth else 0.1)

    def is_good(self, effective_size: int, r_hat: float = R_HAT[0]) -> bool:
        return self.is_smooth and self.effective_size >= effective_size and self.r_hat <= r_hat

    def growth_needed(self, effective_size: int, r_hat: float = R_HAT[0]) -> float:
        """By which the length must be multiplied, as the effective size and 1/(R-hat − 1) are."""
        shortfall = max(
            effective_size / max(self.effective_size, 1), min((self.r_hat - 1) / (r_hat - 1), 2)
        )
        return _SURPLUS * shortfall if shortfall > 1 else 1.0


def examine(
    parameters: Array, statistics: Mapping[str, AnyArray], chains: int, wanted: float = 0.0
) -> Health:
    """The chains follow each other down the rows.

    A parameter that falls short of the `wanted` effective size, or of a good R-hat, may hide
    another that is worse.
    """
    varying = varying_columns(parameters)
    varying = varying if len(varying) else np.zeros(1, dtype=int)
    if len(varying) <= _EXAMINED_FIRST:
        r_hat, sizes = mixing(parameters[:, varying], chains)
    else:  # ranks are dear, so they are spared the parameters that plainly mix far better
        rough = rough_effective_sizes(parameters, chains)[varying]
        varying, rough = varying[order := np.argsort(rough)], rough[order]
        r_hat, sizes = mixing(parameters[:, varying[:_EXAMINED_FIRST]], chains)
        while sizes.min() >= wanted and not (wanted and r_hat.max() > R_HAT[0]):
            is_doubted = rough < _FAR_BETTER * (wanted or sizes.min())
            last = min(int(is_doubted.sum()), 2 * len(sizes))
            if not len(more := varying[len(sizes) : last]):
                break
            r_hat, sizes = np.hstack([[r_hat, sizes], mixing(parameters[:, more], chains)])
    r_hat, sizes = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(sizes)
    by_chain = parameters.reshape(chains, -1, parameters.shape[1])
    longest = max(_STUCK * by_chain.shape[1], _SHORTEST_STUCK)
    return Health(
        effective_size=float(sizes.min()),
        slowest=int(varying[sizes.argmin()]),
        r_hat=float(r_hat.max()),
        least_mixed=int(varying[r_hat.argmax()]),
        divergences=int(statistics["diverging"].sum()),
        stuck_chains=sum(_longest_stay(chain) >= longest for chain in by_chain),
        draws=len(parameters),
    )


def _longest_stay(chain: Array) -> int:
    moves = np.flatnonzero((chain[1:] != chain[:-1]).any(axis=1))
    return int(np.diff(moves, prepend=-1, append=len(chain) - 1).max())
