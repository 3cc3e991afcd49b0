"""The curvature along each driver's own axis, with the effects at zero.

A likelihood that sees T(u)x sees the same zero whatever u is. So at x = 0 its curvature is exactly
T'HT for one fixed H, be it Gaussian or not, and T can be read without noise. The prior is told from
the likelihood there too: it has no gradient at zero.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import spsolve

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import KNOTS, MIDDLE
from stanvi.linalg.hessians import Expansion, Hessians
from stanvi.support.arrays import differ

_STEP = 1e-6  # of a difference, in conditional standard deviations
_FIRST_LOOK = 3  # knots from the base
_OFF, _BOUNDED = 0.1, 10.0  # shares of a gradient that a long move leaves
FAR = 28.0  # on the log scale
# Changes beyond rounding: relative ones of a curvature and of a gradient, and an absolute one.
_STIFFER, _PULLED, _LEAST_PULL = 1e-5, 1e-8, 1e-12
_RIDGE, _SADDLE_MARGIN = 1e-6, 1.5


class Axis:
    """The Hessians at a row of knots, as one driver moves and all else stays at the `origin`.

    `base` is the knot that lies nearest the driver's value at the origin.
    """

    def __init__(
        self, hessians: Hessians, origin: Array, at_origin: Expansion, index: int, knots: Array
    ) -> None:
        self.hessians, self.origin, self.at_origin = hessians, origin, at_origin
        self.index, self.knots = index, knots
        self.base = int(np.abs(knots - origin[index]).argmin())
        self.first = self.base + (_FIRST_LOOK if self.base <= MIDDLE else -_FIRST_LOOK)
        self.check = 1 if self.base > 1 else len(KNOTS) - 2  # a knot that tests a guessed curve
        self._seen, self._wholes = {self.base: at_origin}, {self.base: at_origin}
        whole, diagonal = self.at(self.first, whole=True), hessians.diagonal
        stiffened = differ(whole.precision[diagonal], at_origin.precision[diagonal], _STIFFER)
        pulled = differ(whole.gradient, at_origin.gradient, _PULLED)
        pulled &= np.abs(whole.gradient - at_origin.gradient) * hessians.unit > _LEAST_PULL
        self.acts_on_data = bool(2 * (pulled & stiffened).sum() >= stiffened.sum())
        self.touched = stiffened | pulled

    @cached_property
    def makes_saddle(self) -> bool:
        """Whether it multiplies its effects. One that is added to them can't undo concavity."""
        hessians, knots = self.hessians, (MIDDLE, MIDDLE + _FIRST_LOOK)
        points, (here, there) = (
            np.array([self._point(k) for k in knots]),
            (self.at(k, True) for k in knots),
        )
        own = np.ptp(hessians.target.log_density_gradient(points)[1][:, self.index])
        change, precision = there.gradient - here.gradient, (there.precision + here.precision) / 2
        precision[hessians.diagonal] += _RIDGE / hessians.unit**2
        if not np.isfinite(precision).all():
            return False
        released = change @ spsolve(hessians.matrix(precision).tocsc(), change)
        return bool(abs(released) > _SADDLE_MARGIN * own * np.ptp(points[:, self.index]))

    def at(self, knot: int, whole: bool = False) -> Expansion:
        """Unless it is `whole`, it is to be trusted only among the touched coordinates."""
        if whole and knot not in self._wholes:
            self._seen[knot] = self._wholes[knot] = self.hessians.at(self._point(knot), _STEP)
        if knot not in self._seen:
            self._seen[knot] = self.hessians.at(self._point(knot), _STEP, self.touched)
        return self._seen[knot]

    def way_off(self) -> float:
        """The direction of a long move that switches off what it scales, or zero if none can."""
        left = self._left_far_off
        return 2.0 * left.argmin() - 1 if left.min() < _BOUNDED else 0.0

    @property
    def switches_off(self) -> bool:
        return bool(self._left_far_off.min() < _OFF)

    @cached_property
    def _left_far_off(self) -> Array:
        """The share of its effects' gradient, or prior curvature, left far off on each side."""
        hessians, touched, points = self.hessians, self.touched, np.array([self.origin] * 2)
        points[:, self.index] += -FAR, FAR
        if self.acts_on_data:
            values, gradients = hessians.target.log_density_gradient(points)
            left = np.where(np.isfinite(values)[:, None], gradients[:, hessians.others], np.inf)
            before = self.at_origin.gradient
        else:
            left = np.array(
                [hessians.at(p, _STEP, touched).precision[hessians.diagonal] for p in points]
            )
            before = self.at_origin.precision[hessians.diagonal]
        sizes, whole = (np.abs(v[..., touched]) @ hessians.unit[touched] for v in (left, before))
        return np.nan_to_num(sizes / whole, nan=np.inf)

    def _point(self, knot: int) -> Array:
        point = self.origin.copy()
        point[self.index] = self.knots[knot]
        return point


def read_axes(hessians: Hessians, origin: Array, drivers: AnyArray, knots: Array) -> list[Axis]:
    at_origin = hessians.at(origin, _STEP)
    pairs = zip(drivers.tolist(), knots, strict=True)
    return [Axis(hessians, origin, at_origin, *pair) for pair in pairs]
