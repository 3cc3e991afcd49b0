"""How far to centre each effect, from its scales and from the data's share of its precision."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanvi._typing import AnyArray
from stanvi.family.maps.learned.centring import Centring, Paired, Shared
from stanvi.refine.maps.scales import KNOTS, Scale
from stanvi.refine.maps.scored import Scored


def learn_centring(seen: Scored, scales: Sequence[Scale]) -> Centring:
    middle = seen.points.mean(axis=0)
    shared = _shared([scale for scale in scales if scale.is_shared], len(middle))
    paired = [
        Paired(
            effects, own.coordinates, own.knots[0], np.diff(own.knots.T)[:, 0], own.logs[:, effects]
        )
        for own in scales
        for effects in (() if own.is_shared else own.effects)
    ]
    origin = -shared.at(middle[None])[0]
    centring = Centring(shared, tuple(paired), origin)
    # The gradient is −(1 + ρt²)x and its data's part −ρt²x, so their covariance is ρt².
    gradients = seen.gradients - seen.gradients.mean(axis=0)
    precision = np.einsum("ni,ni->i", gradients + seen.points - middle, gradients)
    ratio = np.fmax(precision / centring.data_precision(seen.points)[0].sum(axis=0), 0)
    return replace(centring, intercept=origin + np.log(ratio * is_effect(scales, len(middle))))


def is_effect(scales: Sequence[Scale], dimension: int) -> AnyArray:
    """A scale is never centred itself, or the map would have no simple inverse."""
    found = np.zeros(dimension, dtype=bool)
    for scale in scales:
        found[np.concatenate(scale.effects)] = True
    for scale in scales:
        found[scale.coordinates] = False
    return found


def _shared(scales: Sequence[Scale], dimension: int) -> Shared:
    knots = np.array([scale.knots for scale in scales]).reshape(-1, len(KNOTS))
    logs = np.array([scale.logs for scale in scales]).reshape(-1, len(KNOTS), dimension)
    slopes = np.diff(logs, axis=1) / np.diff(knots)[..., None]
    ends = np.stack([knots[:, :-1], knots[:, 1:]])
    ends[0, :, 0], ends[1, :, -1] = -np.inf, np.inf
    coordinates = np.array([scale.coordinates[0] for scale in scales], dtype=int)
    return Shared(coordinates, ends, slopes.reshape(-1, dimension))
