"""From a rough fit to a curvature layer, centred where the drivers have their mass."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.optimize.curvature.conditional_fit import ConditionalFit
from stanvi.optimize.curvature.driver_posterior import DriverPosterior
from stanvi.optimize.curvature.form import DEAREST_ROUGH, WIDTH, Form, read_form
from stanvi.optimize.settings import Location
from stanvi.target import MeteredTarget

_SLACK = 1.0  # in the ELBO
_REACH = 2.5  # from the middle knot, within which the knots are close
_MOST_TABULATED = 2  # each is exact along its own axis, but their changes add up only roughly
_ROUNDS, _NEAR = 8, 2.0  # of moving the drivers' centre, until it moves fewer sds than this


def curvature_layer(
    target: MeteredTarget,
    center: Array,
    unit: Array,
    candidates: AnyArray,
    rng: np.random.Generator,
) -> Location | None:
    """None where there are no drivers, or their effects can't be read."""
    if (form := _form(target, center, unit, candidates, rng)) is None:
        return None
    drivers, center = form.drivers, center.copy()
    center[drivers] = form.curves.center
    found = _located(form, center, unit, np.diag(np.minimum(2 * unit[drivers], WIDTH)), rng)
    if found and (closer := _read_again(form, found, rng)):
        found = _located(closer, found.center, found.unit, found.root, rng) or found
    return found


def _form(
    target: MeteredTarget, center: Array, unit: Array, drivers: AnyArray, rng: np.random.Generator
) -> Form | None:
    """Read again without the candidates that turn out to be no drivers."""
    while 0 < len(drivers) < len(center):
        if (form := read_form(target, center, unit, drivers, rng)) is None:
            break
        axes, tabulated = form.axes, set(form.tabulated) - set(form.rough)
        if len(tabulated) == len(drivers):  # no driver is a scale
            break
        # One that is added to its effects, or weighs them, is well enough held among them.
        kept = {k for k in tabulated if not axes[k].acts_on_data or axes[k].makes_saddle}
        if not (released := list(tabulated - kept if len(kept) <= _MOST_TABULATED else tabulated)):
            return None if form.rough and form.hessians.cost > DEAREST_ROUGH else form
        drivers = np.delete(drivers, released)
    return None


def _located(
    form: Form, center: Array, unit: Array, root: Array, rng: np.random.Generator
) -> Location | None:
    """The layer, fitted at the drivers' marginal mode. None if it loses to independence."""
    conditional, point = ConditionalFit(form, center, unit, rng), center[form.drivers]
    if not conditional.gain > -_SLACK:
        return None
    signs, target = rng.choice([-1.0, 1.0], form.hessians.size), form.hessians.target
    before = point
    for _ in range(_ROUNDS):
        # A table ends in a false wall, so one that is still on its way must reach further.
        conditional.tabulate(np.maximum(np.linalg.norm(root, axis=1), np.abs(point - before) / 3))
        noise = np.array(
            [signs] if conditional.is_exact() and not form.tabulated else [signs, -signs]
        )
        before = point
        point, root, _ = DriverPosterior(target, conditional.layer, noise).nearest_peak(point, root)
        conditional.center_on(point)
        if (np.abs(point - before) < _NEAR * np.linalg.norm(root, axis=1)).all():
            break
    conditional.tabulate(np.linalg.norm(root, axis=1))
    return Location(conditional.layer, conditional.center, root, conditional.unit())


def _read_again(form: Form, found: Location, rng: np.random.Generator) -> Form | None:
    """What holds only near the centre, now that this is known."""
    drivers = form.drivers
    if form.scalings[1].rough:
        return form.with_close_knots(found.center[drivers], np.linalg.norm(found.root, axis=1))
    inside = np.abs(found.center[drivers] - form.curves.center).max() < _REACH
    if inside and all(scaling.is_additive for scaling in form.scalings):
        return None
    return read_form(form.hessians.target, found.center, found.unit, drivers, rng)
