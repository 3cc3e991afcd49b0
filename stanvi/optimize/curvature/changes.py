"""How a driver that is no scale changes its term, read along its axis through the posterior."""

from collections.abc import Callable

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import BASIS_SIZE, KNOTS, MIDDLE, Curves
from stanvi.optimize.curvature.form import Form
from stanvi.optimize.curvature.reading.tables import continued
from stanvi.optimize.curvature.reading.term_coordinates import TermCoordinates

_PASSES, _SMALL_GAIN = 4, 0.1  # in log density
_LENGTHS = np.array([0, 1, 0.5, 0.25])[:, None, None]


def read_changes(
    form: Form,
    curves: Curves,
    center: Array,
    prior: Array,
    means: Callable[[list[Array], Array], Array],
) -> list[Array]:
    """The tables of the prior and of the data, which are zero at the `center`.

    `means` gives θ's conditional means at some drivers, under the layer with some such tables. A
    rough scaling turns its effects, so they are made to follow those means.
    """
    coordinates, target, drivers = TermCoordinates(form), form.hessians.target, form.drivers
    middle = coordinates.at_base(center[None])
    terms = prior, coordinates.whole(middle) - prior
    at_center = [coordinates.within(side, term, middle[0]) for side, term in enumerate(terms)]
    places, count = form.tabulated, len(form.scalings[0].tabulated)
    points = np.tile(center, (len(places), len(KNOTS), 1))
    for line, place in zip(points, places, strict=True):
        line[:, drivers[place]] = curves.center[place] + curves.width[place] * KNOTS
    readings = np.full((len(places), len(KNOTS), len(prior)), np.nan)
    stale = np.tile(np.abs(KNOTS) < KNOTS[-1], (len(places), 1))
    for _ in range(_PASSES):
        for line, knot in zip(*np.nonzero(stale), strict=True):
            side, point = int(line >= count), coordinates.at_base(points[line, [knot]])
            own = coordinates.within(side, coordinates.whole(point) - terms[1 - side], point[0])
            readings[line, knot] = own - at_center[side]
        tables = np.zeros((len(places), BASIS_SIZE, len(prior)))
        tables[:, :-1] = [continued(line.copy(), MIDDLE) for line in readings]
        changes: list[Array] = [tables[:count], tables[count:]]
        stale &= np.isin(places, form.scalings[1].rough)[:, None]
        if not stale.any():
            break
        here = points[stale]
        trials = here + _LENGTHS * (means(changes, here[:, drivers]) - here)
        log_densities = target.log_density(trials.reshape(-1, len(center))).reshape(
            trials.shape[:2]
        )
        points[stale] = trials[log_densities.argmax(axis=0), np.arange(len(here))]
        stale[stale] = log_densities.max(axis=0) > log_densities[0] + _SMALL_GAIN
    return changes
