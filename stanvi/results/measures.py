"""Moments and quantiles of draws, and how far one set of draws is from another."""

import numpy as np

from stanvi._typing import AnyArray, Array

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


def worst_error(draws: Array, reference: Array) -> float:
    """The largest `error` of `marginal_errors`, at a fraction of the cost."""
    worst = 0.0
    for start in range(0, draws.shape[1], _COLUMNS_AT_ONCE):
        ours, theirs = (each[:, start : start + _COLUMNS_AT_ONCE] for each in (draws, reference))
        errors = _distances(ours, theirs, theirs.mean(axis=0), theirs.std(axis=0, ddof=1))[0]
        worst = max(worst, float(np.nan_to_num(errors, posinf=np.inf).max()))
    return worst


def _distances(draws: Array, reference: Array, mean: Array, sd: Array) -> tuple[Array, AnyArray]:
    """With which columns are constant, as a correlation matrix's diagonal is but for rounding."""
    with np.errstate(all="ignore"):
        distance = np.abs(quantiles(draws, LEVELS) - quantiles(reference, LEVELS)).mean(axis=0)
        constant, is_same = sd <= 1e-12 * np.abs(mean), distance <= 1e-6 * np.abs(mean)
        return np.where(constant, np.where(is_same, 0, np.inf), distance / sd), constant


def _marginal_errors(draws: Array, reference: Array) -> dict[str, Array]:
    (mean, sd, skew), (true_mean, true_sd, true_skew) = moments(draws), moments(reference)
    error, constant = _distances(draws, reference, true_mean, true_sd)
    with np.errstate(all="ignore"):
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


def moments(values: Array) -> tuple[Array, Array, Array]:
    """Each column's mean, sd and skew, leaving out NaNs. A constant has no skew."""
    # NumPy's own nanmean warns of empty columns, and to silence that isn't thread-safe.
    present = ~np.isnan(values)
    counts = present.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = np.where(present, values, 0).sum(axis=0) / counts
        deviations = np.where(present, values - mean, 0)
        sd = np.sqrt((deviations * deviations).sum(axis=0) / np.maximum(counts - 1, 0))
        constant = np.fmax.reduce(values, axis=0) == np.fmin.reduce(values, axis=0)
        standardized = deviations / sd
        skew = (standardized * standardized * standardized).sum(axis=0) / counts
    return mean, np.where(constant, 0.0, sd), np.where(constant, 0.0, skew)


def quantiles(values: Array, levels: Array) -> Array:
    """As `numpy.nanquantile`, which is many times slower for many columns or levels."""
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1) - 1, 0)[:, None]
    position, first = levels * last, len(values) * np.arange(len(ordered))[:, None]
    below = position.astype(int)
    low, high = ordered.take(first + below), ordered.take(first + np.minimum(below + 1, last))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (position - below) * (high - low)).T
