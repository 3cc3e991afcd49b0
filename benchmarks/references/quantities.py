"""The quantities that are compared: all that the parameters determine, and the log density."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

import stanvi
from stanvi.stan.language.names import bracketed, variable_of
from stanvi.stan.model import opened

LOG_DENSITY = "lp__"  # on the unconstrained scale, as Stan's samplers report it
_DRAWS_FOR_DENSITY = 1000  # unconstraining all the draws can take longer than making them
_DRAWS_TO_SHOW_RANDOMNESS = 200  # even a rare random event differs somewhere in so many


def parameter_labels(model: stanvi.Model) -> list[str]:
    """Returns the labels of the elements of the parameters block."""
    backend = opened(model).backend
    return [bracketed(column) for column in backend.columns[: backend.parameter_count]]


def columns_at(labels: Sequence[str], values: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """Returns the wanted columns of labelled draws, in the order that they are wanted."""
    place = {label: position for position, label in enumerate(labels)}
    return values[:, [place[label] for label in wanted]]


def log_densities(model: stanvi.Model, labels: Sequence[str], values: np.ndarray) -> np.ndarray:
    """Returns the log density at evenly spaced draws.

    It is NaN at the others, and where rounding has put a draw on a bound.
    """
    rows = np.arange(0, len(values), max(1, len(values) // _DRAWS_FOR_DENSITY))
    points, is_inside = _points(model, labels, values[rows])
    densities = np.full(len(values), np.nan)
    densities[rows[is_inside]] = opened(model).backend.log_density(points[is_inside])
    return np.where(np.isfinite(densities), densities, np.nan)


def determined(
    model: stanvi.Model, labels: Sequence[str], values: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Returns the labels and draws of the model's outputs that aren't random, and its log density.

    Outputs that the draws lack are computed from their parameters. Draws that lack a parameter,
    as some of posteriordb's do, are returned with what they have.
    """
    backend, given = opened(model).backend, set(labels)
    if not given.issuperset(parameter_labels(model)):
        known = [label for label in map(bracketed, backend.columns) if label in given]
        return known, columns_at(labels, values, known)
    points, is_inside = _points(model, labels, values[:_DRAWS_TO_SHOW_RANDOMNESS])
    random = _random_variables(model, points[is_inside])
    fixed = [column for column in backend.columns if variable_of(column) not in random]
    wanted = [*map(bracketed, fixed), LOG_DENSITY]
    if not given.issuperset(wanted):
        points = _points(model, labels, values)[0]
        labels = [*map(bracketed, backend.columns), LOG_DENSITY]
        values = np.column_stack([backend.constrain(points, 0)[0], backend.log_density(points)])
    return wanted, columns_at(labels, values, wanted)


def _points(
    model: stanvi.Model, labels: Sequence[str], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the draws on the unconstrained scale, and which of them are finite there."""
    backend, points = opened(model).backend, np.full((len(values), model.dimension), np.nan)
    parameters = np.ascontiguousarray(columns_at(labels, values, parameter_labels(model)))
    for point, row in zip(points, parameters, strict=True):
        with suppress(RuntimeError):
            point[:] = backend.points_of(row[None])[0]
    return points, np.isfinite(points).all(axis=1)


def _random_variables(model: stanvi.Model, points: np.ndarray) -> set[str]:
    backend = opened(model).backend
    first, second = (backend.constrain(points, seed)[0] for seed in (1, 2))
    is_same = ((first == second) | np.isnan(first) & np.isnan(second)).all(axis=0)
    return {variable_of(backend.columns[position]) for position in np.flatnonzero(~is_same)}
