"""A target in the basis in which the interpolated layer is sparse."""

from stanvi._typing import Array
from stanvi.family.maps.interpolation.zero_sums import ZeroSums
from stanvi.target import MeteredTarget


class Rotated:
    """It halts the fit when time is up."""

    def __init__(self, target: MeteredTarget, zero_sums: ZeroSums) -> None:
        self.metered, self.zero_sums, self.dimension = target, zero_sums, target.dimension

    def log_density(self, points: Array) -> Array:
        return self.metered.log_density(self.zero_sums.to_stan(points))

    def log_density_gradient(self, points: Array) -> tuple[Array, Array]:
        self.metered.halt_if_expired()
        values, gradients = self.metered.log_density_gradient(self.zero_sums.to_stan(points))
        return values, self.zero_sums.from_stan(gradients)
