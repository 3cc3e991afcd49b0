"""One batch of draws, and the residual ∇ log p − ∇ log q at each."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.conditional.layer import Passage
from stanvi.family.copula import Copula, Noise, Path
from stanvi.family.member import Member
from stanvi.optimize.steps.units import Units


class Batch(NamedTuple):
    """The second half of the rows mirrors the first."""

    noise: Noise
    path: Path
    passage: Passage | None
    log_weights: Array  # log p − log q; −∞ where the model rejects
    residual: Array  # with respect to ψ; zero where the model rejects


def mirrored_noise(copula: Copula, pairs: int, rng: np.random.Generator) -> Noise:
    """Antithetic pairs in the copula's precision, with the radial quantiles spread evenly."""
    size = pairs, copula.correlation.noise_dimension
    single = copula.margins.scale.dtype == np.float32
    normals = _single_normals(*size, rng) if single else rng.standard_normal(size)
    uniforms = (np.arange(pairs) + rng.random(pairs)) / pairs
    return Noise(normals, np.minimum(np.maximum(uniforms, 2.0**-54), 1 - 2.0**-53), mirrored=True)


def evaluate_batch(units: Units, member: Member, noise: Noise) -> Batch:
    copula, layer, _ = member
    path, passage = copula.path(noise), None
    if layer is None:
        log_density, gradient = units.log_density_gradient(path.theta)
    else:
        passage = layer.forward(path.theta)
        log_density, gradient = units.log_density_gradient(passage.theta)
        log_density += passage.log_jacobian
        gradient = layer.pull_back(passage, gradient)
    log_weights, residual = log_density - path.log_density, path.residual(gradient)
    finite = np.isfinite(log_weights + np.vecdot(residual, residual))
    if not finite.all():
        log_weights[~finite], residual[~finite] = -np.inf, 0.0
    return Batch(noise, path, passage, log_weights, residual)


def _single_normals(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """By Box and Muller, which vectorises, and so takes a third of the time of NumPy's own."""
    count = -(-rows * columns // 2)
    bits = rng.bit_generator.random_raw(count).view(np.uint32).reshape(2, count)
    radius, angle = normals = bits.astype(np.float32)
    radius += 1
    radius = np.sqrt(-2 * np.log(radius * 2.0**-32))
    angle *= 2 * np.pi * 2.0**-32
    np.cos(angle, out=normals[0])
    np.sin(angle, out=angle)
    normals *= radius
    return normals.ravel()[: rows * columns].reshape(rows, columns)
