"""The maps between the elliptical vector ψ and the parameters θ, one margin at a time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.transforms import Linearization, Transform


@dataclass(frozen=True, eq=False)
class Margins:
    """θ = μ + σ t⁻¹(ψ), equation 7 of the paper: equally accurate at any location and scale."""

    transform: Transform
    location: Array
    scale: Array
    shape: Array

    @property
    def parameters(self) -> Array:
        """The rows μ, log σ and shape, in the order of `Linearization.by_parameter`."""
        return np.vstack([self.location, np.log(self.scale), self.shape])

    def with_parameters(self, rows: Array) -> Self:
        return type(self)(self.transform, rows[0], np.exp(rows[1]), rows[2:])

    def select(self, indices: AnyArray) -> Self:
        return type(self)(
            self.transform, self.location[indices], self.scale[indices], self.shape[:, indices]
        )

    def to_psi(self, theta: Array) -> Array:
        return self.transform.forward((theta - self.location) / self.scale, self.shape)

    def to_theta(self, psi: Array) -> tuple[Array, Array]:
        """θ and log dθ/dψ."""
        x, log_slope = self.transform.inverse(psi, self.shape)
        theta = self.scale * x
        theta += self.location
        log_slope += np.log(self.scale)
        return theta, log_slope

    def linearize(self, psi: Array) -> Linearization:
        offset, log_slope, bend, by_shape = self.transform.linearize(psi, self.shape)
        offset *= self.scale
        log_slope += np.log(self.scale)
        for change in by_shape:
            change *= self.scale
        by_parameter = [np.ones((1, 1)), offset, *by_shape]
        return Linearization(self.location + offset, log_slope, bend, by_parameter)
