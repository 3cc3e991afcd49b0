"""The drivers' means, corrected from gradients where importance weights are too uneven to use.

The ELBO pulls a driver towards where the rest fit better. Where the misfit is a sum of thousands of
slight ones, ℓ = log p − log q is nearly normal, so the true log marginal density is E[ℓ] + var(ℓ)/2
above q's. Its slope along a driver is E[ℓ′] + cov(ℓ, ℓ′).
"""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch
from stanvi.optimize.steps.frame import Frame
from stanvi.optimize.target import MeteredTarget, seen_through
from stanvi.support.arrays import TINY

_DRAWS = 1200


def recentred(target: MeteredTarget, member: Member, rng: np.random.Generator) -> Member:
    copula, drivers = member.copula, member.drivers
    frame, rows = Frame(seen_through(target, member.curvature)), list[Array]()
    for _ in range(0, _DRAWS, member.chunk_rows):
        batch = evaluate_batch(frame, member.inner, copula.noise(member.chunk_rows, rng))
        slopes = copula.correlation.multiply(batch.residual)[:, drivers]
        rows.append(np.column_stack([batch.log_weights, slopes]))
        if target.expiry or not np.isfinite(batch.log_weights).all():
            return member
    log_weights, slopes = np.hsplit(np.vstack(rows), [1])
    terms = slopes * (1 + log_weights - log_weights.mean())
    shift, noise = terms.mean(axis=0), terms.var(axis=0) / len(terms)
    location = copula.margins.location.copy()
    location[drivers] += (
        copula.margins.scale[drivers] * shift * np.fmax(1 - noise / (shift**2 + TINY), 0)
    )
    return member._replace(
        copula=replace(copula, margins=replace(copula.margins, location=location))
    )
