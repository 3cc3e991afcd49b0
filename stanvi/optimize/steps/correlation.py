"""Natural-gradient steps for the scale matrix C = σΣσ, with a Gaussian's Fisher information.

Each takes `odd`, the difference of the weighted residuals in each mirrored pair, and `excess`, the
part of log σ's gradient that a Gaussian margin would not have. Each returns the new Σ and the
factor for σ.
"""

import numpy as np

from stanvi._typing import Array
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.linalg.dense import largest_eigenvalue, lower_product
from stanvi.optimize.steps.batch import Batch

_MAX_CHANGE = 0.8  # of the variance in any one direction, as a fraction
_STABLE = 0.9  # of the step size beyond which a batch's noise would grow from step to step
_WEAK_FACTOR = 0.1  # a ridge on the factors' information
_LEAST_SPECIFIC = 1e-3, 1e-12  # variance: as a share of the conditional one, and in all


def step_correlation(
    correlation: Correlation, batch: Batch, odd: Array, excess: Array, step_size: float
) -> tuple[Correlation, Array]:
    if isinstance(correlation, FullCorrelation):
        return _step_full(correlation, batch, odd, excess, step_size)
    assert isinstance(correlation, FactorCorrelation)
    return _step_factors(correlation, batch, odd, excess, step_size)


def _step_full(
    correlation: FullCorrelation, batch: Batch, odd: Array, excess: Array, step_size: float
) -> tuple[Correlation, Array]:
    """L ← L(I + T), with T the lower half of the whitened gradient, which is I − H at best."""
    root = correlation.root
    change = (odd @ root).T @ (batch.noise.normals * (0.5 * batch.path.radial))
    change = change + change.T
    change += (root.T * excess) @ root
    # n pairs see n of the m directions. Any faster, and the error put into the rest would grow.
    step_size = min(step_size, _STABLE / (1 + len(root) / (2 * len(odd))))
    change *= min(step_size, _MAX_CHANGE / largest_eigenvalue(change))
    diagonal = np.exp(0.5 * change.diagonal())
    change = np.tril(change)
    change.flat[:: len(root) + 1] = diagonal
    return correlation.normalized([lower_product(root, change)])


def _step_factors(
    correlation: FactorCorrelation, batch: Batch, odd: Array, excess: Array, step_size: float
) -> tuple[Correlation, Array]:
    solved, loadings = batch.path.solved[: len(odd)], correlation.loadings
    if correlation.rank:
        loadings = loadings + _loadings_step(correlation, solved, odd, excess, step_size)
    gradient = np.einsum("ni,ni->i", odd, solved) + excess
    return correlation.normalized([loadings, _stepped_specific(correlation, gradient, step_size)])


def _stepped_specific(correlation: FactorCorrelation, gradient: Array, step_size: float) -> Array:
    precision, variance = correlation.precision_diagonal, correlation.specific**2
    change = (step_size * gradient / precision).clip(-_MAX_CHANGE / 2, _MAX_CHANGE / 2) / precision
    floor = np.maximum(variance / 2, np.maximum(_LEAST_SPECIFIC[0] / precision, _LEAST_SPECIFIC[1]))
    return np.sqrt(np.maximum(variance + change, floor))


def _loadings_step(
    correlation: FactorCorrelation, solved: Array, odd: Array, excess: Array, step_size: float
) -> Array:
    """δB = (I − Π/2) Σ ∇B M⁻¹, where M = B'Σ⁻¹B and Π projects on B's own columns."""
    loadings = correlation.loadings.T  # all below is transposed, to suit the order in memory
    # E[z | ψ] in place of the factors z that were drawn gives the same mean with less noise.
    gradient = (loadings @ solved.T) @ odd
    gradient += loadings * excess
    information = (_WEAK_FACTOR - 1) * correlation.inverse.factor_covariance
    information.flat[:: correlation.rank + 1] += 1
    inverse, within = np.linalg.inv(information), gradient @ loadings.T
    surplus = within - 0.25 * (within + within.T)
    step = inverse @ gradient
    step *= correlation.specific**2
    step += (inverse @ (within - surplus @ inverse)) @ loadings
    sizes = gradient @ step.T
    return step.T * min(step_size, (2 / largest_eigenvalue(sizes + sizes.T)) ** 0.5)
