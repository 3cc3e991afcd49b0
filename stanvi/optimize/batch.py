"""One batch of draws, and the residual ∇ log p − ∇ log q at each."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula, Noise, Path
from stanvi.family.layer import Passage
from stanvi.family.member import Member
from stanvi.optimize.target import MeteredTarget


class Batch(NamedTuple):
    """The second half of the rows mirrors the first."""

    noise: Noise
    path: Path
    passage: Passage | None
    log_weights: Array  # log p − log q; −∞ where the model rejects
    residual: Array  # with respect to ψ; zero where the model rejects


def mirrored_noise(copula: Copula, pairs: int, rng: np.random.Generator) -> Noise:
    """Antithetic pairs, with the radial quantiles spread evenly over them."""
    normals = rng.standard_normal((pairs, copula.correlation.noise_dimension))
    uniforms = np.clip((np.arange(pairs) + rng.random(pairs)) / pairs, 2.0**-54, 1 - 2.0**-53)
    return Noise(np.concatenate([normals, -normals]), np.concatenate([uniforms, uniforms]))


def evaluate_batch(target: MeteredTarget, member: Member, noise: Noise) -> Batch:
    copula, layer = member
    path, passage = copula.path(noise), None
    if layer is None:
        log_density, gradient = target.log_density_gradient(path.theta)
    else:
        passage = layer.forward(path.theta)
        log_density, gradient = target.log_density_gradient(passage.theta)
        log_density += passage.log_jacobian
        gradient = layer.pull_back(passage, gradient)
    log_weights, residual = log_density - path.log_density, path.residual(gradient)
    failed = ~np.isfinite(log_weights + np.einsum("ni,ni->n", residual, residual))
    if failed.any():
        log_weights[failed], residual[failed] = -np.inf, 0.0
    return Batch(noise, path, passage, log_weights, residual)
