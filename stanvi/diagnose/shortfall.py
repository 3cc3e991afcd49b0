"""How far each marginal is from the posterior's, estimated from gradients.

Importance weights decay with the dimension, even where every marginal is right. These estimates
don't. With ℓ = log p − log q, and ℓⱼ its derivative along the regression of all else on ψⱼ:

- var(ℓⱼ) is the fraction by which q overstates that marginal's precision. By Louis's identity the
  true precision is the mean curvature, which q matches, less the variance of the score.
- E[ℓⱼ] + cov(ℓ, ℓⱼ) is the error of its mean, in standard deviations, to second order in ℓ.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.base import PulledBack
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.target import MeteredTarget

_FEWEST_PAIRS, _MOST_PAIRS = 128, 512
_LEAST_PAIRS = 4  # in a batch, however short the time
_WILD = 6.0  # one draw in a far tail must not decide the verdict


class Shortfall(NamedTuple):
    narrowness: Array
    shift: Array  # its size, less what noise could explain
    weight_spread: float  # the sd of ℓ, taken from its quantiles


def estimate_shortfall(
    target: MeteredTarget,
    member: Member,
    weight_spread: float,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Shortfall:
    beneath = PulledBack(target, member.fixed)
    copula, size = member.copula, member.copula.dimension
    wanted = np.clip(
        np.nan_to_num(200 * weight_spread),
        _FEWEST_PAIRS,
        _FEWEST_PAIRS if is_rough else _MOST_PAIRS,
    )
    pairs, count, level = min(_FEWEST_PAIRS, max(_LEAST_PAIRS, member.chunk_rows)), 0, None
    square, product, product_square = np.zeros((3, size))
    while count < 2 * wanted and not (count and target.expiry):
        pairs = max(target.affordable(2 * pairs) // 2, _LEAST_PAIRS)
        batch = evaluate_batch(beneath, member, mirrored_noise(copula, pairs, rng))
        accepted = np.isfinite(batch.log_weights)
        if level is None and accepted.any():
            level = np.median(batch.log_weights[accepted])
        # The expansion fails far below the level, where the true weight is simply near zero.
        floor = -1 - 3 * weight_spread
        centered = np.clip(np.where(accepted, batch.log_weights - (level or 0), 0), floor, None)
        pulls = copula.correlation.multiply(batch.residual).clip(-_WILD, _WILD)
        terms = pulls * (1 + centered - centered.mean())[:, None]
        terms = (terms[:pairs] + terms[pairs:]) / 2
        square += (pulls * pulls).sum(axis=0)
        product += 2 * terms.sum(axis=0)
        product_square += 2 * (terms * terms).sum(axis=0)
        count += 2 * pairs
    shift = product / count
    noise = np.sqrt(np.maximum(product_square / count - shift**2, 0) / (count / 2))
    # The noisiest coordinates are the few global ones, and the bar rises with each one's place.
    place = np.argsort(np.argsort(-noise))
    excess = np.maximum(np.abs(shift) - np.sqrt(np.log(2 + place)) * noise, 0)
    return Shortfall(square / count, excess, weight_spread)
