"""Whether chains can be trusted, be they our own or those of Stan's NUTS."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.quantities import LOG_DENSITY, Quantities
from stanvi.refine.mixing import mixing, rough_effective_sizes
from stanvi.support.arrays import varying_columns

# For each of these, the most that is "good" and the most that is "approximate".
R_HAT, DIVERGENT_SHARE = (1.05, 1.1), (0.005, 0.05)
FEWEST_EFFECTIVE = 100
_STUCK, _SHORTEST_STUCK = 0.25, 25  # a share of a chain without a move, and a number of draws
_SURPLUS = 1.06  # beyond an estimated length, which is noisy
_EXAMINED_FIRST = 64  # columns
_FAR_BETTER = 2.5  # times the effective size, by a rough estimate of it
_HUGE = 1e300  # stands in for infinity, and leaves room for a difference


class Health(NamedTuple):
    effective_size: float  # the least of any quantity, in its bulk or a tail
    slowest: str  # that quantity's label
    r_hat: float  # the largest
    least_mixed: str
    divergences: int
    stuck_chains: int
    draws: int
    is_walled_in: bool = False  # the paths that fail gather at one edge of the draws

    @property
    def is_smooth(self) -> bool:
        """Whether the steps suit the posterior. If they don't, a longer run is no cure."""
        is_divergent = self.divergences > DIVERGENT_SHARE[0] * self.draws
        return not (is_divergent or self.stuck_chains or self.is_walled_in)

    @property
    def merit(self) -> float:
        """For a choice between two runs: the effective size, less a tenfold for rough steps."""
        return self.effective_size * (1 if self.is_smooth else 0.1)

    def covering(
        self, values: Array, labels: Sequence[str], chains: int, wanted: float = 0.0
    ) -> "Health":
        """Returns this health once it covers the mixing of these columns too.

        A column that falls short of the `wanted` effective size, or of a good R-hat, may hide
        another that is worse. A value that is missing counts as zero.
        """
        if not np.isfinite(values.sum()):
            values = np.nan_to_num(values, posinf=_HUGE, neginf=-_HUGE)
        columns, r_hat, sizes = _mixing_of_worst(values, chains, wanted)
        r_hat, sizes = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(sizes)
        if not len(columns):
            return self
        slowest, least_mixed = labels[columns[sizes.argmin()]], labels[columns[r_hat.argmax()]]
        return self.no_better_than(float(sizes.min()), slowest, float(r_hat.max()), least_mixed)

    def no_better_than(
        self, effective_size: float, slowest: str, r_hat: float, least_mixed: str
    ) -> "Health":
        """Returns this health with either of these figures that is worse, and its label."""
        health = self
        if effective_size < self.effective_size:
            health = health._replace(effective_size=effective_size, slowest=slowest)
        if r_hat > self.r_hat:
            health = health._replace(r_hat=r_hat, least_mixed=least_mixed)
        return health

    def settled(self) -> "Health":
        """Returns this health, with the figures of independent draws if all was constant."""
        if self.r_hat:
            return self
        return self._replace(effective_size=min(self.effective_size, self.draws), r_hat=1.0)

    def is_good(self, effective_size: int, r_hat: float = R_HAT[0]) -> bool:
        return self.is_smooth and self.effective_size >= effective_size and self.r_hat <= r_hat

    def growth_needed(self, effective_size: int, r_hat: float = R_HAT[0]) -> float:
        """By which the length must be multiplied, as the effective size and 1/(R-hat − 1) are."""
        shortfall = max(
            effective_size / max(self.effective_size, 1), min((self.r_hat - 1) / (r_hat - 1), 2)
        )
        return _SURPLUS * shortfall if shortfall > 1 else 1.0


def steps_of(parameters: Array, statistics: Mapping[str, AnyArray], chains: int) -> Health:
    """Returns the health of some chains' steps, before any quantity's mixing is looked at."""
    by_chain = parameters.reshape(chains, -1, parameters.shape[1])
    stays = np.array([_longest_stay(chain) for chain in by_chain])
    return Health(
        effective_size=math.inf if stays.min() < by_chain.shape[1] else 0.0,
        slowest="every parameter",
        r_hat=0.0,
        least_mixed="every parameter",
        divergences=int(statistics["diverging"].sum()),
        stuck_chains=int((stays >= max(_STUCK * by_chain.shape[1], _SHORTEST_STUCK)).sum()),
        draws=len(parameters),
    )


def examine(
    parameters: Array,
    derived: Callable[[], Array] | None,
    statistics: Mapping[str, AnyArray],
    chains: int,
    quantities: Quantities,
    wanted: float = 0.0,
) -> Health:
    """Returns the health of chains that follow each other down the rows.

    Derived quantities are dear, so they are left out while the rest lack the `wanted` effective
    size, and always without a function that gives them.
    """
    health = steps_of(parameters, statistics, chains)
    judged = quantities.of_parameters(parameters)
    health = health.covering(judged, quantities.parameters.labels, chains, wanted)
    if quantities.has_log_density:
        health = health.covering(statistics["lp"][:, None], [LOG_DENSITY], chains, wanted)
    if derived and quantities.derived.labels and health.effective_size >= wanted:
        health = health.covering(derived(), quantities.derived.labels, chains, wanted)
    return health.settled()


def _mixing_of_worst(values: Array, chains: int, wanted: float) -> tuple[AnyArray, Array, Array]:
    """Returns the columns that may mix worst, with their R-hats and effective sizes."""
    varying = varying_columns(values)
    if len(varying) <= _EXAMINED_FIRST:
        return varying, *mixing(values[:, varying], chains, with_tails=True)
    # Ranks are dear, so they are spared the columns that plainly mix far better.
    rough = rough_effective_sizes(values, chains)[varying]
    varying, rough = varying[order := np.argsort(rough)], rough[order]
    r_hat, sizes = mixing(values[:, varying[:_EXAMINED_FIRST]], chains, with_tails=True)
    while sizes.min() >= wanted and not (wanted and r_hat.max() > R_HAT[0]):
        is_doubted = rough < _FAR_BETTER * (wanted or sizes.min())
        last = min(int(is_doubted.sum()), 2 * len(sizes))
        if not len(more := varying[len(sizes) : last]):
            break
        r_hat, sizes = np.hstack([[r_hat, sizes], mixing(values[:, more], chains, with_tails=True)])
    return varying, r_hat, sizes


def _longest_stay(chain: Array) -> int:
    moves = np.flatnonzero((chain[1:] != chain[:-1]).any(axis=1))
    return int(np.diff(moves, prepend=-1, append=len(chain) - 1).max())
