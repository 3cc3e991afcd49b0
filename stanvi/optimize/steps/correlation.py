"""Natural-gradient steps for the scale matrix C = σΣσ, with a Gaussian's Fisher information.

Each takes `odd`, the difference of the weighted residuals in each mirrored pair, and `excess`, the
part of log σ's gradient that a Gaussian margin would not have. Each returns the new Σ and the
factor for σ.
"""

from functools import lru_cache

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.correlations.woodbury import LowRank
from stanvi.optimize.steps.batch import Batch
from stanvi.support.arrays import TINY

_MAX_CHANGE = 0.8  # of the variance in any one direction, as a fraction
_STABLE = 0.9  # of the step size beyond which a batch's noise would grow from step to step
_WEAK_FACTOR, _WEIGHT_DAMPING = 0.1, 0.05  # ridges on the information of factors and of links
_LEAST_SPECIFIC = 1e-3, 1e-12  # variance: as a share of the conditional one, and in all
_EXACT_LIMIT, _POWER_STEPS, _POWER_MARGIN = 128, 4, 1.6  # beyond that size, eigenvalues are rough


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
    change *= min(step_size, _MAX_CHANGE / _largest_eigenvalue(change))
    diagonal = np.exp(0.5 * change.diagonal())
    change *= _lower_ones(len(root))
    change.flat[:: len(root) + 1] = diagonal
    return correlation.normalized([_lower_product(root, change)])


def _step_factors(
    correlation: FactorCorrelation, batch: Batch, odd: Array, excess: Array, step_size: float
) -> tuple[Correlation, Array]:
    """The factors' step is taken for Uψ. A coordinate with links regresses on its parents."""
    links, inner, pairs = correlation.links, correlation.innovations, len(odd)
    psi, solved, weights = batch.path.psi[:pairs], batch.path.solved[:pairs], links.weights
    if links:
        # The mean of ψ(Σ⁻¹ψ)' is nearly I, which turns the excess into one more residual.
        odd, excess = odd + psi * (excess * len(excess) / float(np.vdot(psi, solved))), 0 * excess
        local = psi - (solved @ correlation.loadings) @ correlation.loadings.T
        odd, solved = np.split(links.solve_transposed(np.concatenate([odd, solved])), 2)
        weights = weights + _weights_step(correlation, local, odd, step_size)
    loadings = inner.loadings
    if inner.rank:
        loadings = loadings + _loadings_step(inner, solved, odd, excess, step_size)
    specific = _stepped_specific(inner, np.einsum("ni,ni->i", odd, solved) + excess, step_size)
    return correlation.normalized([links.solve(loadings.T).T, specific, weights])


def _weights_step(
    correlation: FactorCorrelation, local: Array, odd: Array, step_size: float
) -> Array:
    """`local` is ψ less the factors' part, and `odd` is with respect to Uψ."""
    network, variance = correlation.links.network, correlation.specific**2
    table = network.covariances(correlation.links.weights, variance)
    precision = np.maximum(correlation.innovations.inverse.precision_diagonal, 1)
    gradient = np.einsum("en,en->e", odd.T[network.children], local.T[network.parents])
    gradient, step = np.append(gradient, 0), np.zeros(len(gradient) + 1)
    for stage, among in zip(network.stages, network.among, strict=True):
        # A parent that a factor has taken over has next to no variance of its own to regress on.
        information = table[among] * precision[stage.targets, None, None]
        information += _WEIGHT_DAMPING * np.eye(among.shape[1])
        step[stage.links] = np.linalg.solve(information, gradient[stage.links, None])[:, :, 0]
    squares: AnyArray = np.bincount(network.children, (gradient * step)[:-1], network.size)
    step_sizes = np.minimum(step_size, _MAX_CHANGE / 2 / np.sqrt(squares + TINY))
    return (step[:-1] * step_sizes[network.children]).astype(variance.dtype)


def _stepped_specific(correlation: LowRank, gradient: Array, step_size: float) -> Array:
    precision, variance = correlation.inverse.precision_diagonal, correlation.specific**2
    precision = np.maximum(precision, 1)
    relative = gradient / precision
    change = step_size * relative
    change = np.maximum(np.minimum(change, _MAX_CHANGE / 2), -_MAX_CHANGE / 2) / precision
    floor = np.maximum(variance / 2, np.maximum(_LEAST_SPECIFIC[0] / precision, _LEAST_SPECIFIC[1]))
    return np.sqrt(np.maximum(variance + change, floor))


def _loadings_step(
    correlation: LowRank, solved: Array, odd: Array, excess: Array, step_size: float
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
    return step.T * min(step_size, (2 / _largest_eigenvalue(sizes + sizes.T)) ** 0.5)


def _largest_eigenvalue(symmetric: Array) -> float:
    """In magnitude, and rather too large than too small."""
    symmetric = np.asarray(symmetric, dtype=float)  # its powers would overflow single precision
    if len(symmetric) <= _EXACT_LIMIT:
        square = symmetric @ symmetric
        return max(float(np.vdot(square, square)) ** 0.25, TINY)
    vector = symmetric[np.vecdot(symmetric, symmetric).argmax()]
    for _ in range(_POWER_STEPS):
        vector = symmetric @ (vector / (np.linalg.norm(vector) + TINY))
    return max(_POWER_MARGIN * float(np.linalg.norm(vector)), TINY)


@lru_cache(maxsize=1)
def _lower_ones(size: int) -> AnyArray:
    return np.tri(size, dtype=bool)


def _lower_product(left: Array, right: Array) -> Array:
    """Of two lower triangular matrices, without multiplying most of their zeros."""
    if len(left) <= _EXACT_LIMIT:
        return left @ right
    half, product = len(left) // 2, np.zeros_like(left)
    product[:half, :half] = _lower_product(left[:half, :half], right[:half, :half])
    product[half:, half:] = _lower_product(left[half:, half:], right[half:, half:])
    product[half:, :half] = left[half:] @ right[:, :half]
    return product
