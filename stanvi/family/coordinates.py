"""The paper's unconstrained vector λ = (μ, log σ, γ, τ, ω), and the gradient in it."""

import numpy as np
from scipy import special

from stanvi._typing import Array
from stanvi.family.copula import Copula, Noise, Path


class PaperCoordinates:
    """Converts between λ and copulas of the same kind and size as `template`.

    Row j of [d B] is a point on a sphere, written in angles (equation 11). The last angle of a
    row is 2πΦ(τ) and the others are πΦ(τ). Angles that would fill B above its diagonal are zero.
    """

    def __init__(self, template: Copula) -> None:
        self._template = template
        counts = template.correlation.angle_counts[:, None]
        position = np.arange(1, template.correlation.rows.shape[1])
        self._free = position <= counts
        self._last = position == counts
        self._ranges = np.where(self._last, 2 * np.pi, np.pi)[self._free]
        margin_size = template.margins.parameters.size
        self._splits = [margin_size, margin_size + len(self._ranges)]

    def pack(self, copula: Copula) -> Array:
        rows = copula.correlation.triangular().rows
        remaining = np.sqrt(np.cumsum(rows[:, ::-1] ** 2, axis=1))[:, ::-1]
        opposite = np.where(self._last, rows[:, 1:], remaining[:, 1:])
        angles = np.arctan2(opposite, rows[:, :-1])[self._free] % (2 * np.pi)
        raw_angles = special.ndtri(np.clip(angles / self._ranges, 1e-15, 1 - 1e-15))
        margins = copula.margins.parameters.ravel()
        return np.concatenate([margins, raw_angles, copula.generator.parameters])

    def unpack(self, vector: Array) -> Copula:
        margins, raw_angles, generator = np.split(vector, self._splits)
        template = self._template
        _, cosines, products = self._trigonometry(raw_angles)
        products[:, :-1] *= cosines
        return Copula(
            template.margins.with_parameters(margins.reshape(-1, template.dimension)),
            template.generator.with_parameters(generator),
            template.correlation.with_rows(products),
        )

    def gradient(
        self, vector: Array, copula: Copula, noise: Noise, path: Path, target_gradient: Array
    ) -> Array:
        """Equation 1 with Appendix A's derivatives, averaged over the draws of `path`."""
        residual = path.residual(target_gradient) / len(path.psi)
        at_theta = residual / path.slope
        by_margins = [(at_theta * change).sum(axis=0) for change in path.by_margin]
        by_log_radial = (residual * path.psi).sum(axis=1)
        correlation = copula.correlation
        by_rows = correlation.rows_gradient(noise.normals, residual * path.radial)
        if copula.generator.sets_radius:  # then s divides by X's own radius, which moves with Σ
            distance = (path.psi * path.solved).sum(axis=1)
            unused = noise.normals * path.radial - correlation.project(path.solved)
            pull = (by_log_radial / distance)[:, None] * path.solved
            by_rows -= correlation.rows_gradient(unused, pull)
        by_angles = self._angle_gradient(np.split(vector, self._splits)[1], by_rows)
        by_generator = copula.generator.log_scale_gradient(noise.uniforms) @ by_log_radial
        return np.concatenate([*by_margins, by_angles, by_generator])

    def _trigonometry(self, raw_angles: Array) -> tuple[Array, Array, Array]:
        """Sines, cosines, and the product of the sines before each position."""
        angles = np.zeros(self._free.shape)
        angles[self._free] = self._ranges * special.ndtr(raw_angles)
        sines = np.sin(angles)
        products = np.column_stack([np.ones(len(angles)), np.cumprod(sines, axis=1)])
        return sines, np.cos(angles), products

    def _angle_gradient(self, raw_angles: Array, by_rows: Array) -> Array:
        sines, cosines, products = self._trigonometry(raw_angles)
        by_angles = np.empty_like(sines)
        later = by_rows[:, -1]
        for k in reversed(range(sines.shape[1])):
            by_angles[:, k] = products[:, k] * (cosines[:, k] * later - sines[:, k] * by_rows[:, k])
            later = cosines[:, k] * by_rows[:, k] + sines[:, k] * later
        density = np.exp(-0.5 * raw_angles**2) / np.sqrt(2 * np.pi)
        return by_angles[self._free] * self._ranges * density
