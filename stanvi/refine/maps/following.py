"""Makes the other coordinates' locations and scales follow the drivers.

A driver moves slowly as far as its gradient depends on the others. Moving them along with it, at
a velocity v, adds v·g + div v to that gradient. The v that leaves the least variance is a
regression, whose right-hand side is the mean of v·∂g/∂u by Stein's identity. That derivative is
measured, as an estimate from the draws alone has the noise of every coordinate in it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, pulled_back
from stanvi.family.maps.learned.gaussian import Affine, Local, LowRank, Table, Tabled
from stanvi.refine.maps.scored import Scored
from stanvi.refine.maps.whitening import best_lengths

_PROBES, _NUDGE = 12, 1e-4  # points at which the derivative is measured, and its step


class Conditional(NamedTuple):
    affine: Affine
    low_rank: LowRank
    local: Local


def following(
    density: Density, maps: Conditional, inner: Scored, slow: AnyArray, rng: np.random.Generator
) -> Conditional:
    """One Newton step for the `slow` drivers, from draws that are beneath the maps."""
    (affine, low_rank, local), count = maps, len(maps.affine.slopes)
    probes = inner.rows(rng.permutation(len(inner.points))[:_PROBES])
    nudged = probes.points + _NUDGE * np.eye(count, len(affine.order))[slow, None]
    moved = pulled_back(maps, density)(np.concatenate(nudged))[1].reshape(nudged.shape)
    derivatives = np.nan_to_num((moved - probes.gradients) / _NUDGE, posinf=0, neginf=0)
    derivatives[..., :count] = 0

    turn = low_rank.directions.T
    turned = Scored(inner.points @ turn, inner.gradients @ turn)
    shifts, scales = _velocities(inner, probes.points, derivatives)
    turned_shifts, turned_scales = _velocities(turned, probes.points @ turn, derivatives @ turn)
    shifts = np.stack([shifts, turned_shifts @ turn.T])
    # A scale often acts on all coordinates alike, and that is measured far more exactly.
    scales = np.stack([scales, np.ones_like(scales)])
    turned_scales = np.stack([turned_scales, np.ones_like(turned_scales)])
    shifts[..., :count] = scales[..., :count] = 0
    shears = [_shear(table, inner, probes.points, derivatives) for table, _ in local.shears]

    changes = [
        inner.gradients @ shifts.mT,
        (inner.points * inner.gradients + 1) @ scales.mT,
        (turned.points * turned.gradients + 1) @ turned_scales.mT,
        *(change[None] for _, change in shears),
    ]
    lengths = best_lengths(inner.points[:, :count], inner.gradients[:, slow], np.vstack(changes))
    lengths = lengths[..., None]

    def added(coefficients: Array, steps: Array, first: int = 1) -> Array:
        more = coefficients.copy()
        more[first + slow] += steps.sum(axis=0)
        return more

    shift = (lengths[:2] * shifts).sum(axis=0) * np.exp(local.log_scales[0])
    shift = affine.root.times(low_rank.stretched(shift, np.exp(low_rank.log_scales[0])))
    sheared = zip(local.shears, shears, lengths[6:], strict=True)
    return Conditional(
        replace(affine, slopes=added(affine.slopes, shift[None], first=0)),
        replace(low_rank, log_scales=added(low_rank.log_scales, lengths[4:6] * turned_scales)),
        Local(
            added(local.log_scales, lengths[2:4] * scales),
            tuple(
                Tabled(table, added(old, (length * new)[None]))
                for (table, old), (new, _), length in sheared
            ),
        ),
    )


def _velocities(inner: Scored, probes: Array, derivatives: Array) -> tuple[Array, Array]:
    """For each driver, the a and b of each coordinate's velocity a + bx, taken by itself."""
    centred = probes - probes.mean(axis=0)
    slopes = np.einsum("kni,ni->ki", derivatives, centred) / (centred * centred).sum(axis=0)
    # The probes are few, so their regression is averaged over all the draws.
    mean = inner.points.mean(axis=0)
    by_shift = derivatives.mean(axis=1) + slopes * (mean - probes.mean(axis=0))
    by_scale = slopes * inner.points.var(axis=0) + by_shift * mean
    shift, scale = inner.gradients, inner.points * inner.gradients + 1
    pairs = (shift, shift), (shift, scale), (scale, scale)
    a, b, c = (np.einsum("ni,ni->i", *pair) / len(shift) for pair in pairs)
    determinant = a * c - b * b
    return (c * by_shift - b * by_scale) / determinant, (a * by_scale - b * by_shift) / determinant


def _shear(table: Table, inner: Scored, probes: Array, derivatives: Array) -> tuple[Array, Array]:
    """The velocity of each effect along each earlier one, and what it adds to the gradients."""
    later, earlier = np.tril_indices(table.effects, -1)
    centred = table.of(probes - probes.mean(axis=0))
    slopes = np.einsum("knaj,nbj->kabj", table.of(derivatives), centred) / (len(probes) - 1)
    terms = table.of(inner.gradients)[:, later] * table.of(inner.points)[:, earlier]
    terms = terms.reshape(len(terms), -1)
    both = (slopes[:, later, earlier] + slopes[:, earlier, later]).reshape(len(slopes), -1) / 2
    velocities = both * len(terms) / np.einsum("ni,ni->i", terms, terms)
    return velocities, terms @ velocities.T
