"""How far one set of draws is from another."""

import numpy as np

from stanvi._typing import Array
from stanvi.results.summary import moments, quantiles

LEVELS = (np.arange(1000) + 0.5) / 1000
_COLUMNS_AT_ONCE = 256
_MAX_CORRELATED = 1000


def marginal_errors(draws: Array, reference: Array) -> dict[str, Array]:
    """Column by column. `error` is the Wasserstein-1 distance, in reference sds."""
    blocks = [
        _marginal_errors(draws[:, i : i + _COLUMNS_AT_ONCE], reference[:, i : i + _COLUMNS_AT_ONCE])
        for i in range(0, draws.shape[1], _COLUMNS_AT_ONCE)
    ]
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def _marginal_errors(draws: Array, reference: Array) -> dict[str, Array]:
    (mean, sd, skew), (true_mean, true_sd, true_skew) = moments(draws), moments(reference)
    with np.errstate(all="ignore"):
        distance = np.abs(quantiles(draws, LEVELS) - quantiles(reference, LEVELS)).mean(axis=0)
        # A constant, such as the diagonal of a correlation matrix, varies only by rounding.
        rounding = 1e-12 * np.abs(true_mean)
        constant = true_sd <= rounding
        error = np.where(
            constant, np.where(distance <= 1e6 * rounding, 0, np.inf), distance / true_sd
        )
        return {
            "mean": mean,
            "reference_mean": true_mean,
            "sd": sd,
            "reference_sd": true_sd,
            "mean_error": np.where(constant, error, (mean - true_mean) / true_sd),
            "sd_ratio": np.where(constant, 1, sd / true_sd),
            "skew": np.where(constant, 0, skew),
            "reference_skew": np.where(constant, 0, true_skew),
            "error": np.where(np.isnan(error) & np.isfinite(true_sd), np.inf, error),
        }


def correlation_errors(draws: Array, reference: Array) -> tuple[float, float]:
    """The largest and the root-mean-square difference, in at most 1,000 evenly spaced columns."""
    usable = np.ones(draws.shape[1], dtype=bool)
    for values in (draws, reference):
        with np.errstate(all="ignore"):
            usable = usable & (values.std(axis=0) > 1e-12 * np.abs(values.mean(axis=0)))
    columns = np.flatnonzero(usable)
    if len(columns) < 2:
        return 0.0, 0.0
    columns = columns[:: -(-len(columns) // _MAX_CORRELATED)]
    difference = np.atleast_2d(
        np.corrcoef(draws[:, columns].T) - np.corrcoef(reference[:, columns].T)
    )
    pairs = np.abs(difference[np.triu_indices(len(columns), 1)])
    return float(pairs.max()), float(np.sqrt((pairs * pairs).mean()))


def noise_floor(effective_sizes: Array, draws: int) -> float:
    """The worst error that exact draws would typically show, were the marginals Gaussian.

    Two samples' quantile functions differ by a Brownian bridge over the density, which is
    simulated here for each column at that column's own effective size.
    """
    sizes = effective_sizes[np.isfinite(effective_sizes)]
    if not len(sizes):
        return np.nan
    rng = np.random.default_rng(0)
    grid, spacing = np.linspace(-4, 4, 81, retstep=True)
    masses = np.exp(-grid * grid / 2) / np.sqrt(2 * np.pi) * spacing
    walks = np.cumsum(rng.standard_normal((4000, len(grid))) * np.sqrt(masses), axis=1)
    areas = np.abs(walks - walks[:, -1:] * np.cumsum(masses)).sum(axis=1) * spacing
    errors = rng.choice(areas, (101, len(sizes))) * np.sqrt(1 / sizes + 1 / draws)
    return float(np.median(errors.max(axis=1)))
