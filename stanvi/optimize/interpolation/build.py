"""From a rough fit of a large model to an interpolated layer, as in INLA: the drivers' marginal
density is the ELBO of the Gaussian that fits all else."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.optimize.interpolation.form import form_of, read_at
from stanvi.optimize.interpolation.nodes import Nodes
from stanvi.optimize.interpolation.products import RejectedError
from stanvi.optimize.interpolation.search import WIDEST, Peak, find_peak, reopened
from stanvi.optimize.interpolation.tabulation import tabulated
from stanvi.optimize.settings import Location
from stanvi.optimize.target import MeteredTarget

_MOST_DRIVERS = 10  # the number of nodes grows with its square
_COLLAPSED = 2.0, 0.3  # a driver so far from zero and so wide may be a scale that has collapsed
_FAR = 3.0  # on the log scale: so far from where the form was read, it is read again


def interpolated_layer(
    target: MeteredTarget, center: Array, unit: Array, drivers: AnyArray, rng: np.random.Generator
) -> Location | None:
    """None where there are too many drivers, the curvature is too dense, or no Gaussian fits."""
    if not 0 < len(drivers) <= _MOST_DRIVERS:
        return None
    collapsed = (np.abs(center[drivers]) > _COLLAPSED[0]) & (unit[drivers] > _COLLAPSED[1])
    # A collapsed scale hides what it acts on, and so does a correlation near zero.
    points = [center, center.copy()]
    points[1][drivers] = np.where(collapsed, 0, center[drivers] + 1)
    if not (nodes := _nodes(target, points, unit, drivers, rng)):
        return None
    if not (node := nodes.first(center, unit)):
        return None
    frame = np.diag(np.minimum(2 * unit[drivers], WIDEST))
    peak = find_peak(nodes, Peak(reopened(nodes, node, drivers, collapsed), frame), drivers)
    if peak is None:
        return None
    center, unit = peak.node.point, unit.copy()
    unit[nodes.form.others] = peak.node.precision.unit
    if np.abs(center - points)[:, drivers].min(axis=0).max(initial=0) > _FAR:
        closer = _nodes(target, [center], unit, drivers, rng)
        node = closer and closer.first(center, unit)
        if closer and node and (again := find_peak(closer, Peak(node, peak.frame), drivers)):
            nodes, peak = closer, again
    layer = tabulated(nodes, peak, drivers)
    return layer and Location(layer, peak.node.point, peak.frame, unit)


def _nodes(
    target: MeteredTarget,
    points: list[Array],
    unit: Array,
    drivers: AnyArray,
    rng: np.random.Generator,
) -> Nodes | None:
    """With the form that the curvature has at all of these points."""
    others, readings = np.setdiff1d(np.arange(target.dimension), drivers), []
    for point in points:
        aside = point.copy()  # at the centre itself, products of two effects may all vanish
        aside[others] += 0.3 * unit[others] * rng.standard_normal(len(others))
        try:
            reading = read_at(target, aside, unit, others, rng)
        except RejectedError:
            continue
        if reading is None:
            return None
        readings.append(reading)
    form = form_of(readings, others, rng) if readings else None
    return form and Nodes(target, form, rng)
