"""The functions of one driver at a time from which the curvature layer is made."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array

_HALF = np.array([0.6, 1.3, 2.2, 3.5, 5.5, 9.0])
KNOTS = np.concatenate([-_HALF[::-1], [0], _HALF])  # in widths; they are part of the file format
MIDDLE, BASIS_SIZE = len(_HALF), len(KNOTS) + 1


class Curves(NamedTuple):
    """For each driver a natural cubic spline, whose coefficients are its values at the knots, and
    one exponential, which is how a scale acts exactly."""

    center: Array
    width: Array
    rate: Array  # of the exponential, for each width

    def basis(self, drivers: Array) -> tuple[Array, Array]:
        """The values and their slopes, with shape (draws, drivers, basis)."""
        z = (drivers - self.center) / self.width
        inside = np.minimum(np.maximum(z, KNOTS[0]), KNOTS[-1]).reshape(-1, 1)
        gaps = inside - KNOTS
        signed_squares = gaps * np.abs(gaps)
        slopes = signed_squares @ (3 * _CARDINAL[:-2]) + _CARDINAL[-1]
        values = np.hstack([signed_squares * gaps, np.ones_like(inside), inside]) @ _CARDINAL
        values += (z.reshape(-1, 1) - inside) * slopes
        values, slopes = values.reshape(*z.shape, -1), slopes.reshape(*z.shape, -1)
        values[..., -1] = growth = np.exp(self.rate * z)
        slopes[..., -1] = self.rate * growth
        return values, slopes / self.width[:, None]


def summed(basis: Array, tables: Array) -> Array:
    """Each draw's sum of the drivers' curves. `tables` has shape (drivers, basis, outputs)."""
    return basis.reshape(len(basis), -1) @ tables.reshape(-1, tables.shape[-1])


def gradient_in_basis(gradient: Array, tables: Array) -> Array:
    return (gradient @ tables.reshape(-1, tables.shape[-1]).T).reshape(-1, *tables.shape[:2])


def _cardinal() -> Array:
    """From |z − knot|³, 1 and z to the splines that are one at one knot and zero at the rest."""
    line = np.column_stack([np.ones(len(KNOTS)), KNOTS])
    system = np.block([[np.abs(KNOTS[:, None] - KNOTS) ** 3, line], [line.T, np.zeros((2, 2))]])
    return np.pad(np.linalg.inv(system)[:, :-2], [(0, 0), (0, 1)])


_CARDINAL = _cardinal()
