"""Margins of the copula, given the mean and spread that importance weights show.

The ELBO leaves a parameter too narrow wherever the rest fit worse. Here its element of ψ is shifted
and stretched, and the other elements follow along their regressions on it.
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Copula
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.member import Member
from stanvi.optimize.weights.reweighting import Weighted, margin_errors, weighted_draws
from stanvi.target import MeteredTarget

_ROUNDS = 2
_CLEAR = 0.05  # an error beyond its noise, in standard deviations


def widened(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    """For the conditional layer's drivers. Its weights are uneven, so it may take many draws."""
    drivers, most = np.array(member.drivers), target.gradient_evaluations
    for _ in range(_ROUNDS if isinstance(member.copula.correlation, FullCorrelation) else 0):
        found = weighted_draws(target, member, drivers, rng, most)
        try:
            copula = _widened_once(member.copula, found, drivers)
        except np.linalg.LinAlgError:  # a correlation too near one
            break
        if target.expiry or copula is member.copula:
            break
        member = member._replace(copula=copula)
    return member


def _widened_once(copula: Copula, found: Weighted, columns: AnyArray) -> Copula:
    """Along the worst of these coordinates, which are the draws' last columns, if it is clear."""
    if not isinstance(copula.correlation, FullCorrelation):
        return copula
    psi = copula.margins.select(columns).to_psi(found.before_layers[:, -len(columns) :])
    weights, before = found.of_target, found.of_member
    excess = np.subtract(*margin_errors(psi, weights, before))
    if not excess.max() > _CLEAR:
        return copula
    own = psi[:, excess.argmax()]
    stretch = float(np.cov(own, aweights=weights) / np.cov(own, aweights=before)) ** 0.5
    shift = float(weights @ own - stretch * before @ own)
    return _moved(copula, int(columns[excess.argmax()]), shift, stretch)


def _moved(copula: Copula, index: int, shift: float, stretch: float) -> Copula:
    slopes = copula.correlation.columns(np.array([index]))[0]
    covariance = copula.correlation.multiply(np.eye(len(slopes)))
    covariance += (stretch**2 - 1) * np.outer(slopes, slopes)
    correlation, spread = copula.correlation.normalized([np.linalg.cholesky(covariance)])
    margins, sides = copula.margins, np.array([[-1.0], [0], [1]])
    before: Array = margins.to_theta(sides * np.ones(len(slopes)))[0]
    after: Array = margins.to_theta(shift * slopes + sides * spread)[0]
    scale = margins.scale * np.ptp(after, axis=0) / np.ptp(before, axis=0)
    margins = replace(margins, location=after[1], scale=scale)
    return replace(copula, margins=margins, correlation=correlation)
