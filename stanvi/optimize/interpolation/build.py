"""From a rough fit of a large model to an interpolated layer, as in INLA: the drivers' marginal
density is the ELBO of the Gaussian that fits all else."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.linalg.newton import Peak
from stanvi.linalg.products import RejectedError
from stanvi.optimize.interpolation.form import Reading, form_of, read_at
from stanvi.optimize.interpolation.nodes import Nodes
from stanvi.optimize.interpolation.rotated import Rotated
from stanvi.optimize.interpolation.search import WIDEST, find_peak, reopened
from stanvi.optimize.interpolation.tabulation import tabulated
from stanvi.optimize.settings import LARGE, Location
from stanvi.target import MeteredTarget

_MOST_DRIVERS = 10  # the number of nodes grows with its square
_COLLAPSED = 2.0, 0.3  # a driver so far from zero and so wide may be a scale that has collapsed
_FAR = 1.5  # on the log scale: so far from where the form was read, it is read again
_READINGS = 3
_SHORT_SUM = 64  # coordinates, which may as well be dense
_ASIDE = 0.3  # in conditional sds


def interpolated_layer(
    metered: MeteredTarget,
    center: Array,
    unit: Array,
    drivers: AnyArray,
    rng: np.random.Generator,
    zero_sums: AnyArray,
) -> Location | None:
    """None where there are too many drivers, the curvature is too dense, or no Gaussian fits."""
    if len(drivers) > _MOST_DRIVERS:
        return None
    apart = ~((zero_sums[:, :1] <= drivers) & (drivers < zero_sums[:, 1:])).any(axis=1)
    is_long = np.diff(zero_sums)[:, 0] > _SHORT_SUM
    target = Rotated(metered, ZeroSums(zero_sums[apart & is_long]))
    center = target.zero_sums.from_stan(center[None])[0]
    collapsed = (np.abs(center[drivers]) > _COLLAPSED[0]) & (unit[drivers] > _COLLAPSED[1])
    # A collapsed scale hides what it acts on, and so does a correlation near zero.
    points = [center, center.copy()]
    points[1][drivers] = np.where(collapsed, 0, center[drivers] + (3 * unit[drivers]).clip(max=1))
    root, found = np.diag(np.minimum(2 * unit[drivers], WIDEST)), None
    for _ in range(_READINGS):
        nodes = _nodes(target, points[: 1 + bool(len(drivers))], unit, drivers, rng)
        if not (nodes and (node := nodes.first(center, unit))):
            break
        node = node if found else reopened(nodes, node, drivers, collapsed)
        peak = find_peak(nodes, Peak(node, root), drivers)
        found, center, root, unit = (nodes, peak), peak.place.point, peak.root, unit.copy()
        unit[nodes.form.others] = peak.place.precision.unit
        if (
            np.abs(center - center.clip(np.min(points, 0), np.max(points, 0)))[drivers].max(
                initial=0
            )
            < _FAR
        ):
            break
        points = [center]
    if not (found and (layer := tabulated(*found, drivers))):
        return None
    return Location(layer, target.zero_sums.to_stan(center[None])[0], root, unit)


def _nodes(
    target: Rotated,
    points: list[Array],
    unit: Array,
    drivers: AnyArray,
    rng: np.random.Generator,
) -> Nodes | None:
    """With the form that the curvature has at all of these points."""
    others, readings = np.setdiff1d(np.arange(target.dimension), drivers), list[Reading]()
    for point in points:
        aside = point.copy()  # at the centre itself, products of two effects may all vanish
        aside[others] += _ASIDE * unit[others] * rng.standard_normal(len(others))
        try:
            readings += filter(None, [read_at(target, aside, unit, others, rng)])
        except RejectedError:
            continue
    is_dense = any(reading.has_background for reading in readings)
    if not readings or (is_dense and not len(drivers) and target.dimension <= LARGE):
        return None  # full rank does that job better
    form = form_of(readings, others, rng)
    return form and Nodes(target, form, rng)
