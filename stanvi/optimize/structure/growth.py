"""Ways to make q richer that leave it, for the moment, the same distribution."""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.generators import GENERATORS
from stanvi.family.maps.conditional.layer import ConditionalLayer
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import build_transform
from stanvi.optimize.settings import Settings, Start

_PIVOT_SPECIFIC = 0.1
_DRAWS, _ONE_SD_AROUND = 200, (0.16, 0.5, 0.84)  # to see where the drivers now are
_FEATURE_SPREAD = 1.5  # the curved features bend over this many standard deviations


def from_start(start: Start, settings: Settings, full: bool) -> Member:
    size, scale = len(start.location), start.scale
    correlation: Correlation = FactorCorrelation.independent(size)
    if full:
        correlation = FullCorrelation(np.eye(size) if start.root is None else start.root)
    elif start.root is not None:  # the best independent fit has the conditional spreads
        scale = scale / np.sqrt(FullCorrelation(start.root).precision_diagonal)
    transform = build_transform(settings.transform)
    # Even a slight bend in the margins would take q off a narrow ridge.
    shape = np.outer(transform.start, correlation.precision_diagonal**-0.5)
    margins = Margins(transform, start.location, scale, shape)
    return Member(Copula(margins, GENERATORS[settings.copula].initial(size), correlation))


def with_factors(member: Member, pivots: AnyArray) -> Member:
    """Moves each pivot's own variance into a new factor, on which the others can then load.

    A hierarchical model wants exactly this, with its global parameters as the pivots, and
    gradient steps alone take very long to drive a specific variance to zero.
    """
    correlation = factors_of(member)
    specific = correlation.specific.copy()
    added = np.zeros((len(specific), len(pivots)))
    added[pivots, np.arange(len(pivots))] = specific[pivots] * np.sqrt(1 - _PIVOT_SPECIFIC**2)
    specific[pivots] *= _PIVOT_SPECIFIC
    loadings = np.hstack([correlation.loadings, added])
    return _with_correlation(member, FactorCorrelation(loadings, specific))


def is_full(member: Member) -> bool:
    return isinstance(member.copula.correlation, FullCorrelation)


def factors_of(member: Member) -> FactorCorrelation:
    assert isinstance(member.copula.correlation, FactorCorrelation)
    return member.copula.correlation


def with_full_rank(member: Member) -> Member:
    copula = member.copula
    matrix = copula.correlation.columns(np.arange(copula.dimension))
    return _with_correlation(member, FullCorrelation(np.linalg.cholesky(matrix)))


def with_layer(member: Member, drivers: AnyArray) -> Member:
    """Anchors each parameter on its regression on the drivers, so the layer scales the rest."""
    margins = member.copula.margins
    columns = member.copula.correlation.columns(drivers)
    among = columns[:, drivers]
    slopes = np.linalg.solve(among, columns)
    slopes[:, drivers] = 0
    for level in range(1, len(drivers)):
        slopes[:level, drivers[level]] = np.linalg.solve(
            among[:level, :level], among[:level, level]
        )
    anchor = np.vstack([margins.location, slopes * margins.scale])
    anchor[:, drivers[0]] = 0
    center, spread = margins.location[drivers], margins.scale[drivers]
    return Member(member.copula, (ConditionalLayer.neutral(drivers, center, spread, anchor),))


def with_curves(member: Member, drivers: AnyArray, rng: np.random.Generator) -> Member:
    """`drivers` begins with the present ones."""
    layer = member.conditional
    assert layer
    draws = np.vstack([theta[:, drivers] for theta, _ in member.chunks(_DRAWS, rng)])
    low, middle, high = np.quantile(draws, _ONE_SD_AROUND, axis=0)
    spread, count = _FEATURE_SPREAD * (high - low) / 2, len(layer.drivers)
    if not layer.curved:
        layer = layer.with_curvature(middle[:count], spread[:count])
    layer = layer.with_drivers(drivers[count:], middle[count:], spread[count:])
    return Member(member.copula, (layer,))


def _with_correlation(member: Member, correlation: Correlation) -> Member:
    return member._replace(copula=replace(member.copula, correlation=correlation))
