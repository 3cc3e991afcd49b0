"""One batch of draws, and the residual ∇ log p − ∇ log q at each."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula, Noise, Path
from stanvi.family.maps.conditional.layer import Passage
from stanvi.family.member import Member
from stanvi.target import Target


class Batch(NamedTuple):
    """The second half of the rows mirrors the first."""

    noise: Noise
    path: Path
    passage: Passage | None
    log_weights: Array  # log p − log q; −∞ where the model rejects
    residual: Array  # with respect to ψ; zero where the model rejects


def mirrored_noise(copula: Copula, pairs: int, rng: np.random.Generator) -> Noise:
    """Antithetic pairs with the radial quantiles spread evenly."""
    normals = rng.standard_normal((pairs, copula.correlation.noise_dimension))
    uniforms = (np.arange(pairs) + rng.random(pairs)) / pairs
    return Noise(normals, np.minimum(np.maximum(uniforms, 2.0**-54), 1 - 2.0**-53), mirrored=True)


def evaluate_batch(target: Target, member: Member, noise: Noise) -> Batch:
    path, layer, passage = member.copula.path(noise), member.conditional, None
    if layer is None:
        log_density, gradient = target.log_density_gradient(path.theta)
    else:
        passage = layer.passage(path.theta)
        log_density, gradient = target.log_density_gradient(passage.theta)
        log_density += passage.log_jacobian
        gradient = layer.inner_gradient(passage, gradient)
    log_weights, residual = log_density - path.log_density, path.residual(gradient)
    finite = np.isfinite(log_weights + np.vecdot(residual, residual))
    if not finite.all():
        log_weights[~finite], residual[~finite] = -np.inf, 0.0
    return Batch(noise, path, passage, log_weights, residual)
