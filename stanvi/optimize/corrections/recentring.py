"""The drivers' margins, given the posterior's means and spreads from gradients.

The ELBO pulls a driver towards where the rest fit better. Let ℓ = log p − log q, and ℓ′ be its
slope along a driver's element of ψ. By Stein's identity that element has the posterior mean E[ℓ′]
and the variance 1 + cov(ψ, ℓ′). Both need importance weights, but ℓ′ varies far less than ψ does,
so a few hundred draws do more than thousands would by their weighted quantiles.
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Copula
from stanvi.family.maps.base import PulledBack
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch
from stanvi.support.arrays import TINY
from stanvi.target import MeteredTarget

_FEWEST_DRAWS, _MOST_DRAWS, _WANTED_NOISE = 400, 1200, 0.025  # the last in standard deviations
_WEIGHABLE = 0.7  # the sd of log weights that are even enough to use as they are
_WILD = 6.0  # one draw in a far tail must not move a driver
_MOST_STRETCH = 1.5


def recentred(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    copula, drivers = member.copula, member.drivers
    beneath, rows = PulledBack(target, member.fixed), np.zeros((0, 1 + 2 * len(drivers)))
    while True:
        batch = evaluate_batch(beneath, member.inner, copula.noise(member.chunk_rows, rng))
        if target.expiry or not np.isfinite(batch.log_weights).all():
            return member
        slopes = copula.correlation.multiply(batch.residual)[:, drivers].clip(-_WILD, _WILD)
        more = np.column_stack([batch.log_weights, batch.path.psi[:, drivers], slopes])
        if len(rows := np.vstack([rows, more])) >= _FEWEST_DRAWS:
            changes, noise = _stein_changes(rows[:, 0], *np.hsplit(rows[:, 1:], 2))
            if noise.max() < _WANTED_NOISE or len(rows) >= _MOST_DRAWS:
                break
    shift, log_stretch = changes * np.fmax(1 - noise**2 / (changes**2 + TINY), 0)
    stretch = np.exp(log_stretch).clip(1 / _MOST_STRETCH, _MOST_STRETCH)
    return member._replace(copula=_moved(copula, np.array(drivers), shift, stretch))


def _moved(copula: Copula, drivers: AnyArray, shift: Array, stretch: Array) -> Copula:
    """The drivers are shifted and stretched in ψ, and the rest follow their regressions."""
    margins, columns = copula.margins, copula.correlation.columns(drivers)
    slopes = np.linalg.lstsq(columns[:, drivers], columns)[0]
    root, *rest = copula.correlation.scaled(np.ones(copula.dimension))
    root += slopes.T @ ((stretch - 1)[:, None] * root[drivers])
    for specific in rest:
        specific[drivers] *= stretch
    if not rest:  # at full rank, it must be triangular again
        root = np.linalg.qr(root.T).R.T
        root *= np.sign(root.diagonal())
    correlation, spread = copula.correlation.normalized([root, *rest])
    sides = np.array([[-1.0], [0], [1]])
    before, after = (
        margins.to_theta(psi)[0] for psi in (sides + 0 * spread, shift @ slopes + sides * spread)
    )
    scale = margins.scale * np.ptp(after, axis=0) / np.ptp(before, axis=0)
    return Copula(replace(margins, location=after[1], scale=scale), copula.generator, correlation)


def _stein_changes(log_weights: Array, psi: Array, slopes: Array) -> tuple[Array, Array]:
    """Rows for the mean and the log sd, and their standard errors."""
    weights = _extrapolated_weights(log_weights)[:, None]
    by_mean = weights * slopes
    terms = np.array([by_mean, by_mean * (psi - by_mean.mean(axis=0)) / 2])
    return terms.mean(axis=1), terms.std(axis=1) / np.sqrt(len(psi))


def _extrapolated_weights(log_weights: Array) -> Array:
    """With a mean of one. Uneven weights are taken only part of the way from q to the posterior,
    and then carried on in a straight line. That is right where ℓ is nearly normal, as a sum of
    thousands of slight misfits is."""
    spread = float(np.ptp(np.quantile(log_weights, [0.16, 0.84]))) / 2
    power = _WEIGHABLE / max(spread, _WEIGHABLE)
    tempered = np.exp(power * (log_weights - log_weights.max()))
    return 1 + (tempered / tempered.mean() - 1) / power
