"""How far each marginal is from the posterior's, estimated from gradients.

Importance weights decay with the dimension, even where every marginal is right. These estimates
don't. With ℓ = log p − log q, and ℓⱼ its derivative along the regression of all else on ψⱼ:

- var(ℓⱼ) is the fraction by which q overstates that marginal's precision. By Louis's identity the
  true precision is the mean curvature, which q matches, less the variance of the score.
- E[ℓⱼ] + cov(ℓ, ℓⱼ) is the error of its mean, in standard deviations, to second order in ℓ.

For a derived quantity g, the place of ℓⱼ is taken by the rate at which g changes as a draw is moved
up the gradient of ℓ. That takes one more evaluation of g, and no gradient of it. Since q was not
fitted to g, it need not match the mean curvature there. By Stein's identity, what it misses is the
covariance of g with that rate.
"""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.latent import LastCalls
from stanvi.diagnose.quantities import Quantities
from stanvi.family.maps.base import PulledBack, forward
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.support.arrays import TINY
from stanvi.target import MeteredTarget

_FEWEST_PAIRS = 128
_MOST_PAIRS = 512
_LEAST_PAIRS = 4  # in a batch, however short the time
_PAIRS_FOR_DERIVED = 256  # each costs four evaluations of the outputs
_WILD = 6.0  # one draw in a far tail must not decide the verdict
_NUDGE = 1e-3  # of the coordinate that moves most, in sds: short, yet far above a solver's noise
_ROUGH = 0.3  # in sds; a quantity that a nudge moves so far is rounding error
# A precision that is off by a fraction f makes an error of 0.4 f. This brings it to the scale of
# the narrowness, which has a weight of 0.7 in the verdict.
_STRETCH = 0.4 / 0.7


class Shortfall(NamedTuple):
    """The arrays cover the coordinates, and then the further quantities that are judged."""

    narrowness: Array
    shift: Array  # its size, less what noise could explain
    weight_spread: float  # the sd of ℓ, taken from its quantiles


class _Moved(NamedTuple):
    """Quantities at mirrored draws, by side, pair and quantity."""

    values: Array
    changes: Array  # by a nudge up the gradient of ℓ
    lengths: Array  # of each nudge, as a multiple of that gradient
    weights: Array  # 1 + ℓ, the importance weights to first order


def estimate_shortfall(
    target: MeteredTarget,
    member: Member,
    quantities: Quantities,
    weight_spread: float,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Shortfall:
    """Returns the estimates, which are zero for what is not judged."""
    calls = LastCalls(target)
    beneath, copula = PulledBack(calls, member.fixed), member.copula
    most = _FEWEST_PAIRS if is_rough else _MOST_PAIRS
    wanted = np.clip(np.nan_to_num(200 * weight_spread), _FEWEST_PAIRS, most)
    pairs, count, level = min(_FEWEST_PAIRS, max(_LEAST_PAIRS, member.chunk_rows)), 0, None
    square, product, product_square = np.zeros((3, copula.dimension))
    moved = list[_Moved]()
    while count < 2 * wanted and not (count and target.expiry):
        pairs = max(target.affordable(2 * pairs) // 2, _LEAST_PAIRS)
        batch = evaluate_batch(beneath, member, mirrored_noise(copula, pairs, rng))
        evaluated, accepted = calls.take(), np.isfinite(batch.log_weights)
        if level is None and accepted.any():
            level = np.median(batch.log_weights[accepted])
        # The expansion fails far below the level, where the true weight is simply near zero.
        floor = -1 - 3 * weight_spread
        centered = np.clip(np.where(accepted, batch.log_weights - (level or 0), 0), floor, None)
        weights = (1 + centered - centered.mean())[:, None]
        pulls = copula.correlation.multiply(batch.residual)
        if count < 2 * _PAIRS_FOR_DERIVED and not is_rough:
            lengths = _NUDGE / (np.abs(pulls).max(axis=1, keepdims=True) + TINY)
            nudged = forward(member.maps, batch.path.theta + lengths * pulls * batch.path.slope)[0]
            parts = *_values_and_changes(quantities, evaluated, nudged), lengths, weights
            moved.append(_Moved(*(part.reshape(2, pairs, part.shape[1]) for part in parts)))
        pulls = pulls.clip(-_WILD, _WILD)
        terms = pulls * weights
        terms = (terms[:pairs] + terms[pairs:]) / 2
        square += (pulls * pulls).sum(axis=0)
        product += 2 * terms.sum(axis=0)
        product_square += 2 * (terms * terms).sum(axis=0)
        count += 2 * pairs
    shift = product / count
    noise = np.sqrt(np.maximum(product_square / count - shift**2, 0) / (count / 2))
    of_coordinates = np.array([square / count, _beyond_noise(shift, noise)])
    # Where a quantity's own rate says nothing, it is taken to be as far off as any coordinate.
    worst = of_coordinates[:, [of_coordinates.sum(axis=0).argmax()]]
    further = np.repeat(worst * quantities.is_focused, len(quantities.further_labels), axis=1)
    if moved:
        every = _Moved(*(np.concatenate(part, axis=1) for part in zip(*moved, strict=True)))
        estimates, is_smooth = _of_quantities(every)
        further[:, is_smooth] = estimates[:, is_smooth]
    judged = np.hstack([np.where(quantities.coordinates, of_coordinates, 0), further])
    return Shortfall(judged[0], judged[1], weight_spread)


def _values_and_changes(
    quantities: Quantities, evaluated: tuple[Array, ...], nudged: Array
) -> tuple[Array, Array]:
    """Returns the further quantities where the model was `evaluated`, and their changes from
    there to the `nudged` points."""
    points, log_densities, gradients = evaluated
    values = quantities.derive(points)
    changes = quantities.derive(nudged) - values
    if quantities.has_log_density:
        values = np.column_stack([values, log_densities])
        changes = np.column_stack([changes, np.vecdot(gradients, nudged - points)])
    return np.where(np.isfinite(log_densities)[:, None], values, np.nan), changes


def _of_quantities(moved: _Moved) -> tuple[Array, AnyArray]:
    """Returns a row each for the narrowness and the shift, and for which quantities they hold.

    They don't for a constant, for a step such as an indicator, or for mere rounding error.
    """
    is_known = np.isfinite(moved.values + moved.changes)
    known, sides = np.maximum(is_known.sum(axis=(0, 1)), 1), (0, 1)
    values = np.where(is_known, moved.values, 0)
    centered = np.where(is_known, values - values.sum(axis=sides) / known, 0)
    sd = np.sqrt((centered * centered).sum(axis=sides) / known) + TINY
    standard, changes = centered / sd, np.where(is_known, moved.changes, 0) / sd
    is_smooth = 2 * ((changes != 0) & (np.abs(changes) < _ROUGH)).sum(axis=sides) > known
    rates = np.nan_to_num(changes / moved.lengths).clip(-_WILD, _WILD)
    # A quantity that is even in the draw, as a square is, responds twice as fast as a linear one.
    degree = 1.5 + (standard[0] * standard[1]).mean(axis=0).clip(-1, 1) / 2
    shift, stretch = (
        _beyond_noise(terms.mean(axis=0), terms.std(axis=0) / np.sqrt(len(terms)))
        for terms in ((rates * factor).mean(axis=0) for factor in (moved.weights, standard))
    )
    unexplained = np.maximum(rates.var(axis=sides) - stretch**2, 0)
    # Its rate also gathers the pulls of many coordinates, hence the third power, which is measured.
    return np.array([unexplained / degree**3 + _STRETCH * stretch / degree, shift]), is_smooth


def _beyond_noise(means: Array, noise: Array) -> Array:
    """Returns the size of each mean, less what its noise could explain."""
    # The noisiest are the few global quantities, and the bar rises with each one's place.
    place = np.argsort(np.argsort(-noise))
    return np.maximum(np.abs(means) - np.sqrt(np.log(2 + place)) * noise, 0)
