"""The conditional layer's drivers, given the mean and spread that importance weights show.

The ELBO leaves a driver too narrow wherever the rest fit worse. Here its element of ψ is shifted
and stretched, and the other elements follow along their regressions on it.
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.correlation import FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize.reweighting import margin_errors, weighted_draws
from stanvi.optimize.target import MeteredTarget

_ROUNDS = 3
_CLEAR = 0.05  # an error beyond its noise, in standard deviations


def widened(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    """One driver a round, for as long as the worst margin improves."""
    best, least, layer = member, np.inf, member.layer
    if layer is None or not isinstance(member.copula.correlation, FullCorrelation):
        return member
    for round_ in range(_ROUNDS):
        theta, weights, before = weighted_draws(target, member, np.arange(target.dimension), rng)
        if target.expiry:
            break
        psi = member.copula.margins.to_psi(layer.inverse(theta)[0])[:, layer.drivers]
        if not (worst := margin_errors(theta, weights, before)[0].max()) < least:
            break
        best, least, excess = member, worst, np.subtract(*margin_errors(psi, weights, before))
        if not excess.max() > _CLEAR or round_ == _ROUNDS - 1:
            break
        own, driver = psi[:, excess.argmax()], int(layer.drivers[excess.argmax()])
        stretch = float(np.cov(own, aweights=weights) / np.cov(own, aweights=before)) ** 0.5
        shift = float(weights @ own - stretch * before @ own)
        member = member._replace(copula=_moved(member.copula, driver, shift, stretch))
    return best


def _moved(copula: Copula, driver: int, shift: float, stretch: float) -> Copula:
    slopes = copula.correlation.columns(np.array([driver]))[0]
    covariance = copula.correlation.multiply(np.eye(len(slopes)))
    covariance += (stretch**2 - 1) * np.outer(slopes, slopes)
    correlation, spread = copula.correlation.normalized([np.linalg.cholesky(covariance)])
    margins, sides = copula.margins, np.array([[-1.0], [0], [1]])
    before: Array = margins.to_theta(sides * np.ones(len(slopes)))[0]
    after: Array = margins.to_theta(shift * slopes + sides * spread)[0]
    scale = margins.scale * np.ptp(after, axis=0) / np.ptp(before, axis=0)
    margins = replace(margins, location=after[1], scale=scale)
    return replace(copula, margins=margins, correlation=correlation)
