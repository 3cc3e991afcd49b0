"""Natural-gradient steps for the scale matrix C = σΣσ, with a Gaussian's Fisher information.

Each takes `residual` with the draws' weights already in it, and `excess`, the part of log σ's
gradient that a Gaussian margin would not have. Each returns the new Σ and the factor for σ.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.family.correlation import Correlation, FactorCorrelation, FullCorrelation
from stanvi.optimize.batch import Batch
from stanvi.optimize.brake import QuietPace

_MAX_CHANGE = 0.8  # of the variance in any one direction, as a fraction
_TYPICAL_CHANGE = 0.2
_WEAK_FACTOR = 0.1
_EXACT_LIMIT = 128


def step_full(
    correlation: FullCorrelation, batch: Batch, residual: Array, excess: Array, rate: float
) -> tuple[Correlation, Array]:
    """L ← L(I + T), with T the lower half of the whitened gradient, which is I − H at best."""
    root = correlation.root
    change = (residual @ root).T @ (batch.noise.normals * batch.path.radial)
    change = 0.5 * (change + change.T) + (root.T * excess) @ root
    # n pairs see n of the m directions. Any faster, and the error put into the rest would grow.
    rate = min(rate, 0.9 / (1 + len(root) / len(residual)))
    change *= min(rate, _MAX_CHANGE / _largest_eigenvalue(change))
    diagonal = np.exp(0.5 * change.diagonal())
    update = np.tril(change)
    np.fill_diagonal(update, diagonal)
    root = _lower_product(root, update)
    growth = np.sqrt(np.einsum("ij,ij->i", root, root))
    return FullCorrelation(root / growth[:, None]), growth


def step_factor(
    correlation: FactorCorrelation,
    batch: Batch,
    residual: Array,
    excess: Array,
    rate: float,
    pace: QuietPace,
) -> tuple[Correlation, Array]:
    loadings, solved = correlation.loadings, batch.path.solved
    precision, variance = correlation.precision_diagonal, correlation.specific**2
    relative = (np.einsum("ni,ni->i", residual, solved) + excess) / precision
    # Where the posterior is far stiffer than q, this is mostly noise, which must not add spread.
    typical = np.sqrt(np.mean(np.minimum(relative * relative, 1e6))) + 1e-300
    change = min(rate, _TYPICAL_CHANGE / typical) * relative
    change = np.clip(change, -_MAX_CHANGE / 2, _MAX_CHANGE / 2) / precision
    variance = np.maximum(variance + change, np.maximum(variance / 2, 1e-3 / precision))
    if correlation.rank:
        loadings = loadings + _loadings_step(correlation, solved, residual, excess, rate, pace)
    variance = np.maximum(variance, 1e-12)
    growth = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + variance)
    return FactorCorrelation(loadings / growth[:, None], np.sqrt(variance) / growth), growth


def _loadings_step(
    correlation: FactorCorrelation,
    solved: Array,
    residual: Array,
    excess: Array,
    rate: float,
    pace: QuietPace,
) -> Array:
    """δB = (I − Π/2) Σ ∇B M⁻¹, where M = B'Σ⁻¹B and Π projects on B's own columns."""
    loadings = correlation.loadings
    # E[z | ψ] in place of the factors z that were drawn gives the same mean with less noise.
    gradient = (solved @ loadings).T @ residual + loadings.T * excess
    inverse = np.linalg.inv(
        np.eye(correlation.rank) - (1 - _WEAK_FACTOR) * correlation.factor_covariance
    )
    within = gradient @ loadings
    surplus = within - 0.25 * (within + within.T)
    step = inverse @ (correlation.multiply(gradient) - surplus @ inverse @ loadings.T)
    sizes, rate = gradient @ step.T, pace.rate(rate, correlation.rank)
    pace.observe(gradient, step)
    return step.T * min(rate, _largest_eigenvalue(sizes + sizes.T) ** -0.5 * np.sqrt(2))


def _largest_eigenvalue(symmetric: Array) -> float:
    """In magnitude, and rather too large than too small."""
    if len(symmetric) <= _EXACT_LIMIT:
        return max(float(np.linalg.norm(symmetric @ symmetric)) ** 0.5, 1e-300)
    vector = symmetric[np.einsum("ij,ij->i", symmetric, symmetric).argmax()]
    for _ in range(4):
        vector = symmetric @ (vector / (np.linalg.norm(vector) + 1e-300))
    return max(1.6 * float(np.linalg.norm(vector)), 1e-300)


def _lower_product(left: Array, right: Array) -> Array:
    """Of two lower triangular matrices, without multiplying most of their zeros."""
    if len(left) <= _EXACT_LIMIT:
        return left @ right
    half, product = len(left) // 2, np.zeros_like(left)
    product[:half, :half] = _lower_product(left[:half, :half], right[:half, :half])
    product[half:, half:] = _lower_product(left[half:, half:], right[half:, half:])
    product[half:, :half] = left[half:] @ right[:, :half]
    return product
