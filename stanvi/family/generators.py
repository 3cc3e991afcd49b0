"""The elliptical distributions of ψ (Table 1 of the paper).

Each has density |Σ|^(-1/2) g(ψ'Σ⁻¹ψ) and is drawn as ψ = s·X, with X ~ N(0, Σ) and s a function
of one uniform number. `distance` below is the squared Mahalanobis distance ψ'Σ⁻¹ψ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from stanvi._typing import Array

_LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Generator(ABC):
    dimension: int
    parameters: Array  # unconstrained

    start: ClassVar[tuple[float, ...]] = ()
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    # True where `log_scale` gives ψ's whole radius, so that X lends only its direction.
    sets_radius: ClassVar[bool] = False

    @classmethod
    def initial(cls, dimension: int) -> Self:
        return cls(dimension, np.array(cls.start, dtype=float))

    def with_parameters(self, parameters: Array) -> Self:
        return type(self)(self.dimension, np.clip(parameters, *self.bounds))

    @abstractmethod
    def log_density(self, distance: Array) -> Array:
        """log g, normalised."""

    @abstractmethod
    def log_density_slope(self, distance: Array) -> Array:
        """g′/g."""

    @abstractmethod
    def log_scale(self, uniforms: Array) -> Array:
        """log s at these quantiles."""

    def log_scale_gradient(self, uniforms: Array) -> Array:
        """d(log s)/d(parameter), a row for each parameter.

        A gamma quantile has no closed-form derivative in its shape, so this one scalar is
        differenced, as in Appendix A of the paper.
        """
        width = 1e-4
        rows = np.empty((len(self.parameters), len(uniforms)))
        for row, nudge in zip(rows, width * np.eye(len(self.parameters)), strict=True):
            above = type(self)(self.dimension, self.parameters + nudge).log_scale(uniforms)
            below = type(self)(self.dimension, self.parameters - nudge).log_scale(uniforms)
            row[:] = (above - below) / (2 * width)
        return rows

    def marginal_log_density(self, distance: Array, size: int) -> Array:
        """log g for `size` of ψ's elements. This default suits an s that ignores the dimension."""
        return type(self)(size, self.parameters).log_density(distance)


class Gaussian(Generator):
    def log_density(self, distance: Array) -> Array:
        return -0.5 * (distance + self.dimension * _LOG_2PI)

    def log_density_slope(self, distance: Array) -> Array:
        return np.full_like(distance, -0.5)

    def log_scale(self, uniforms: Array) -> Array:
        return np.zeros_like(uniforms)


class StudentT(Generator):
    """The parameter is log ν. At ν's upper bound, 1e8, no draw can tell it from a Gaussian."""

    start = (float(np.log(20)),)
    bounds = (float(np.log(0.5)), float(np.log(1e8)))

    @property
    def nu(self) -> float:
        return float(np.exp(self.parameters[0]))

    def log_density(self, distance: Array) -> Array:
        from scipy import special

        nu, half = self.nu, self.dimension / 2
        constant = special.gammaln(half) - special.betaln(nu / 2, half) - half * np.log(np.pi * nu)
        return constant - (nu / 2 + half) * np.log1p(distance / nu)

    def log_density_slope(self, distance: Array) -> Array:
        return -0.5 * (self.nu + self.dimension) / (self.nu + distance)

    def log_scale(self, uniforms: Array) -> Array:
        from scipy import special

        half = self.nu / 2
        return -0.5 * np.log(special.gammainccinv(half, uniforms) / half)


class Laplace(Generator):
    """The symmetric Laplace distribution: s² is a unit exponential."""

    def log_density(self, distance: Array) -> Array:
        from stanvi.family.bessel import log_bessel_k

        order, z = self._bessel_arguments(distance)
        constant = np.log(2) - self.dimension / 2 * _LOG_2PI
        return constant - order * np.log(z / 2) + log_bessel_k(order, z)

    def log_density_slope(self, distance: Array) -> Array:
        from stanvi.family.bessel import log_bessel_k

        order, z = self._bessel_arguments(distance)
        return -np.exp(log_bessel_k(order + 1, z) - log_bessel_k(order, z)) / z

    def log_scale(self, uniforms: Array) -> Array:
        return 0.5 * np.log(-np.log1p(-uniforms))

    def _bessel_arguments(self, distance: Array) -> tuple[float, Array]:
        return self.dimension / 2 - 1, np.sqrt(2 * np.maximum(distance, 1e-300))


class ExponentialPower(Generator):
    """g(x) ∝ exp(−(x/c)^β / 2), with logit β as the parameter.

    The paper has c = 1, under which ψ's scale grows like m^(1/2β) and overflows. Here c gives
    each element unit variance, which leaves the copula as it is.
    """

    start = (2.0,)
    bounds = (-4.0, 16.0)
    sets_radius = True

    @property
    def beta(self) -> float:
        return float(1 / (1 + np.exp(-self.parameters[0])))

    def log_density(self, distance: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._log_density_of_log(np.log(distance))

    def log_density_slope(self, distance: Array) -> Array:
        return -self.beta * self._energy(np.log(distance)) / distance

    def log_scale(self, uniforms: Array) -> Array:
        from scipy import special

        energy = special.gammaincinv(self.dimension / (2 * self.beta), uniforms)
        return 0.5 * (np.log(2 * energy) / self.beta + self._log_unit())

    def marginal_log_density(self, distance: Array, size: int) -> Array:
        """Integrates the other elements out, over the log of their squared length."""
        from scipy import special

        if self.dimension == size:
            return self.log_density(distance)
        half = (self.dimension - size) / 2
        log_square = np.log(np.maximum(distance, 1e-300))
        peak = np.full_like(distance, np.log(2 * half / self.beta) / self.beta + self._log_unit())
        for _ in range(100):  # a contraction towards the integrand's mode
            total = np.logaddexp(log_square, peak)
            peak = total + np.log(half / (self.beta * self._energy(total)))
        width = 1 / np.sqrt(half * self.beta)
        nodes, spacing = np.linspace(-5, 5, 201, retstep=True)
        integral = np.full_like(distance, -np.inf)
        with np.errstate(over="ignore"):
            for node in nodes:
                log_length = peak + width * np.sinh(node)
                log_density = self._log_density_of_log(np.logaddexp(log_square, log_length))
                log_weight = np.log(width * spacing * np.cosh(node))
                integral = np.logaddexp(integral, log_density + half * log_length + log_weight)
        return integral + half * np.log(np.pi) - special.gammaln(half)

    def _log_unit(self) -> float:
        """log c."""
        from scipy import special

        shape, power = self.dimension / (2 * self.beta), 1 / self.beta
        log_mean = power * np.log(2) + special.gammaln(power) - special.betaln(shape, power)
        return float(np.log(self.dimension) - log_mean)

    def _energy(self, log_distance: Array) -> Array:
        return 0.5 * np.exp(self.beta * (log_distance - self._log_unit()))

    def _log_density_of_log(self, log_distance: Array) -> Array:
        from scipy import special

        half = self.dimension / 2
        shape = half / self.beta
        constant = special.gammaln(1 + half) - special.gammaln(1 + shape) - shape * np.log(2)
        return constant - half * (np.log(np.pi) + self._log_unit()) - self._energy(log_distance)


# SciPy is imported inside the methods above because it takes longer to load than a small
# Gaussian fit takes to run.
GENERATORS: dict[str, type[Generator]] = {
    "gaussian": Gaussian,
    "t": StudentT,
    "laplace": Laplace,
    "exp_power": ExponentialPower,
}
