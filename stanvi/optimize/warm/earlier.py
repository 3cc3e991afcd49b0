"""An earlier fit, and its copula carried over to coordinates of which some are new or gone."""

from dataclasses import dataclass, replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.maps.conditional.layer import Coefficients, ConditionalLayer
from stanvi.family.member import Member
from stanvi.target import Target

DRAWS = 128  # on which a member is located and judged


@dataclass(frozen=True, eq=False)
class Earlier:
    member: Member
    spread: float  # of its log weights under its own posterior
    sources: AnyArray  # for each coordinate now, the one that it was, or else the most like it
    is_new: AnyArray
    is_rough: bool = False  # importance weights will correct the refit's draws

    @property
    def is_aligned(self) -> bool:
        return np.array_equal(self.sources, np.arange(self.member.dimension))

    def places(self, before: AnyArray | list[int]) -> AnyArray:
        """Where these coordinates are now; -1 for one that has gone."""
        now = np.full(self.member.dimension, -1)
        now[self.sources[~self.is_new]] = np.flatnonzero(~self.is_new)
        return now[before]

    def draws(self, rng: np.random.Generator) -> Array:
        return np.vstack([theta for theta, _ in self.member.chunks(DRAWS, rng)])[:, self.sources]

    def inner(self) -> Member:
        """Without the Gaussian layer. A new coordinate begins independent of the rest."""
        if self.is_aligned:
            return self.member.inner
        copula, layer = self.member.copula, self.member.conditional
        generator = copula.generator.initial(len(self.sources))
        moved = Copula(copula.margins.select(self.sources), generator, self._correlation())
        return Member(moved, (self._conditional(layer),) if layer else ())

    def _correlation(self) -> Correlation:
        before, kept = self.member.copula.correlation, ~self.is_new
        if isinstance(before, FactorCorrelation):
            loadings = before.loadings[self.sources] * kept[:, None]
            return FactorCorrelation(loadings, np.where(kept, before.specific[self.sources], 1))
        matrix = before.columns(self.sources)[:, self.sources] * np.outer(kept, kept)
        np.fill_diagonal(matrix, 1)
        return FullCorrelation(np.linalg.cholesky(matrix))

    def _conditional(self, layer: ConditionalLayer) -> ConditionalLayer:
        terms = Coefficients(*(term[:, self.sources] for term in layer.coefficients))
        return replace(layer, drivers=self.places(layer.drivers), coefficients=terms)


def weighed(target: Target, member: Member, rng: np.random.Generator) -> tuple[Array, float]:
    """Some draws, and their log weights' spread: a standard deviation, were they normal."""
    theta, log_q = map(np.concatenate, zip(*member.chunks(DRAWS, rng), strict=True))
    log_weights = target.log_density(theta) - log_q
    accepted = log_weights[np.isfinite(log_weights)]
    if len(accepted) < DRAWS / 2:
        return theta, np.inf
    return theta, float(np.ptp(np.quantile(accepted, [0.07, 0.93]))) / 3
