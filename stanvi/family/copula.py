"""The elliptical copula model of equation 9 of the paper."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.base import Correlation
from stanvi.family.generators import Gaussian, Generator
from stanvi.family.margins import Margins


class Noise(NamedTuple):
    """The paper's ε, a row for each draw: all the randomness, free of every parameter."""

    normals: Array
    uniforms: Array
    mirrored: bool = False  # then the draws are these rows, followed by their mirror images


class Path(NamedTuple):
    """Draws, with what is needed to carry a gradient at θ back to the parameters."""

    theta: Array
    log_density: Array
    psi: Array
    radial: Array  # s in ψ = s·X, as a column with a row for each of the noise's
    solved: Array  # Σ⁻¹ψ
    slope: Array  # dθ/dψ
    descent: Array  # minus the gradient of log q(θ(ψ)) with respect to ψ
    by_margin: list[Array]  # dθ/dμ, dθ/d(log σ), dθ/d(shape)

    def residual(self, target_gradient: Array) -> Array:
        """The gradient of log p − log q with respect to ψ: zero wherever q is exact."""
        residual = target_gradient * self.slope
        residual += self.descent
        return residual


@dataclass(frozen=True, eq=False)
class Copula:
    margins: Margins
    generator: Generator
    correlation: Correlation

    @property
    def dimension(self) -> int:
        return len(self.margins.location)

    @property
    def num_parameters(self) -> int:
        margins = self.dimension * (2 + len(self.margins.shape))
        return margins + self.correlation.num_parameters + len(self.generator.parameters)

    def noise(self, size: int, rng: np.random.Generator) -> Noise:
        normals = rng.standard_normal((size, self.correlation.noise_dimension))
        return Noise(normals, np.maximum(rng.random(size), 2.0**-54))

    def draw(self, noise: Noise) -> tuple[Array, Array]:
        """θ and log q(θ), by Algorithm 1."""
        psi, _, _, distance = self._elliptical(noise)
        theta, log_slope = self.margins.to_theta(psi)
        return theta, self._log_density(distance, log_slope)

    def path(self, noise: Noise) -> Path:
        psi, radial, solved, distance = self._elliptical(noise)
        mapped = self.margins.linearize(psi)
        pull = solved
        if not isinstance(self.generator, Gaussian):
            pull = -2 * self.generator.log_density_slope(distance)[:, None] * pull
        descent = np.add(mapped.bend, pull, out=mapped.bend)
        log_density = self._log_density(distance, mapped.log_slope)
        slope = np.exp(mapped.log_slope, out=mapped.log_slope)
        return Path(
            mapped.value, log_density, psi, radial, solved, slope, descent, mapped.by_parameter
        )

    def log_density(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            psi = self.margins.to_psi(theta)
            distance = np.vecdot(psi, self.correlation.solve(psi))
            return self._log_density(distance, self.margins.to_theta(psi)[1])

    def conditional_log_density(
        self, index: int, values: Array, given: AnyArray, theta: Array
    ) -> Array:
        """Of one margin, given the columns `given` of `theta`; with none given, equation 10.

        `values` has a row for each row of `theta`.
        """
        chosen = np.append(given, index)
        root = np.linalg.cholesky(self.correlation.columns(chosen)[:, chosen])
        whitened = (
            self.margins.select(given).to_psi(theta[:, given]) @ np.linalg.inv(root[:-1, :-1]).T
        )
        known = np.vecdot(whitened, whitened)[:, None]
        margin = self.margins.select(chosen[-1:])
        with np.errstate(all="ignore"):
            psi = margin.to_psi(values)
            distance = known + ((psi - (whitened @ root[-1, :-1])[:, None]) / root[-1, -1]) ** 2
            log_density = self.generator.marginal_log_density(distance, len(chosen))
            if len(given):
                log_density -= self.generator.marginal_log_density(known, len(given))
            return log_density - np.log(root[-1, -1]) - margin.to_theta(psi)[1]

    def _elliptical(self, noise: Noise) -> tuple[Array, Array, Array, Array]:
        psi = self.correlation.color(noise.normals)
        solved = self.correlation.color_inverse(noise.normals)
        distance = np.vecdot(psi, solved)
        radial = np.exp(self.generator.log_scale(noise.uniforms))
        if self.generator.sets_radius:
            radial /= np.sqrt(distance)
        column = radial[:, None]
        if not isinstance(self.generator, Gaussian):
            psi *= column
            solved *= column
            distance *= radial * radial
        if noise.mirrored:
            psi, solved = np.concatenate([psi, -psi]), np.concatenate([solved, -solved])
            distance = np.concatenate([distance, distance])
        return psi, column, solved, distance

    def _log_density(self, distance: Array, log_slope: Array) -> Array:
        log_density = self.generator.log_density(distance) - 0.5 * self.correlation.log_determinant
        return log_density - log_slope @ np.ones(self.dimension)
