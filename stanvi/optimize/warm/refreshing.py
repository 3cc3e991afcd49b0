"""A curvature layer with its data's term measured again. Its form, order and scales all stay."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stanvi._typing import Array
from stanvi.family.maps.curvature.layer import CurvatureLayer
from stanvi.family.maps.curvature.term import Term
from stanvi.linalg.hessians import Hessians
from stanvi.optimize.curvature.reading.effect import block_matrix
from stanvi.optimize.curvature.reading.term_coordinates import convexity
from stanvi.target import MeteredTarget

_PAIRS, _STEPS, _RATES = 16, 4, (1.0, 0.5, 0.2)
_HESSIAN_GRADIENTS, _MOST_HESSIANS = 220, 4  # for each side of the pairs
_STEP, _EXACT = 1e-4, 0.02  # in conditional sds; a standard deviation of the log weights
_SETTLED = 0.5  # a gain of the ELBO for each coordinate, after which one more step is due
_UNEXPLAINED = 0.02  # the share of a Hessian's product that may lie outside the pattern


def refreshed(
    target: MeteredTarget, layer: CurvatureLayer, drivers: Array, rng: np.random.Generator
) -> CurvatureLayer | None:
    """With the drivers at these values. None if the data now link coordinates that they didn't."""
    half = rng.standard_normal((_PAIRS, 1, len(layer.others)))
    inner = np.empty((2 * _PAIRS, target.dimension))
    inner[:, layer.others] = np.hstack([half, -half]).reshape(len(inner), -1)
    inner[:, layer.drivers] = drivers
    basis, noise = layer.curves.basis(drivers[None])[0], inner[:, layer.others]

    def weighed(own: CurvatureLayer) -> tuple[Array, Array]:
        theta, log_jacobian = own.forward(inner)
        return theta, target.log_density(theta) + log_jacobian + np.vecdot(noise, noise) / 2

    theta, weights = weighed(layer)
    if not np.isfinite(weights).all():
        return None
    prior, data = layer.terms
    pattern = _matrix(prior, np.ones(len(prior.rows))) + _matrix(data, np.ones(len(data.rows)))
    unit = sum(_gaussian(term, basis)[0].diagonal() for term in layer.terms) ** -0.5
    hessians = Hessians(target, layer.others, unit, pattern.astype(bool))
    for step in range(_STEPS):
        change = _change(hessians, layer, basis, theta, None if step else rng)
        if change is None:
            return None
        data, before = layer.terms[1], weights.mean()
        for rate in _RATES[bool(step) :]:
            trial = replace(layer, terms=(prior, replace(data, values=data.values + rate * change)))
            if (found := weighed(trial))[1].mean() > before:
                layer, (theta, weights) = trial, found
                break
        if weights.std() < _EXACT or weights.mean() - before < _SETTLED * len(unit):
            break
    return layer


def _change(
    hessians: Hessians,
    layer: CurvatureLayer,
    basis: Array,
    theta: Array,
    checking: np.random.Generator | None,
) -> Array | None:
    """Of the data's values, by a whole natural-gradient step from the layer that drew `theta`."""
    count = 2 * min(max(_HESSIAN_GRADIENTS // hessians.cost, 1), _MOST_HESSIANS)
    found = [hessians.at(point, _STEP) for point in theta[:count]]
    if checking and not _explains(hessians, theta[0], *found[0], checking):
        return None
    precision = hessians.matrix(np.mean([own.precision for own in found], axis=0))
    mean = theta[:, layer.others].mean(axis=0)
    slope = hessians.target.log_density_gradient(theta)[1][:, layer.others].mean(axis=0)
    data, (of_prior, of_data) = layer.terms[1], (_gaussian(term, basis) for term in layer.terms)
    if len(hessians.rows) == hessians.size**2:
        own = (precision - of_prior[0]).toarray()
        precision = precision + sparse.csr_array(convexity(own, of_prior[0].diagonal()))
    inverse, pull = _inverse_scaling(data, basis)
    entries = inverse.T @ (precision - of_prior[0] - of_data[0]) @ inverse
    information = inverse.T @ (slope + precision @ mean - of_prior[1] - of_data[1]) / pull
    change = np.append(entries.tocsr()[data.rows, data.columns], information)
    return change if np.isfinite(change).all() else None


def _explains(
    hessians: Hessians, point: Array, precision: Array, gradient: Array, rng: np.random.Generator
) -> bool:
    """Whether entries that were read on the old pattern predict the gradient in any direction."""
    move, moved = _STEP * hessians.unit * rng.standard_normal(hessians.size), point.copy()
    moved[hessians.others] += move
    change = gradient - hessians.target.log_density_gradient(moved[None])[1][0, hessians.others]
    left = (change - hessians.matrix(precision) @ move) * hessians.unit
    return bool(np.linalg.norm(left) < _UNEXPLAINED * np.linalg.norm(change * hessians.unit))


def _matrix(term: Term, entries: Array) -> Any:
    return sparse.csr_array((entries, (term.rows, term.columns)), shape=(term.size, term.size))


def _gaussian(term: Term, basis: Array) -> tuple[Any, Array]:
    """Its precision and information."""
    at, entries = term.evaluate(basis), np.zeros(len(term.rows))
    entries[term.lower] = at.precision[:, 0]
    lower = _matrix(term, entries)
    return lower + sparse.tril(lower, -1).T, at.information[:, 0]


def _inverse_scaling(term: Term, basis: Array) -> tuple[Any, float]:
    """The term's T⁻¹, and its e."""
    at = term.evaluate(basis)
    blocks = [
        (kind.members, np.linalg.inv(products[-1][0]))
        for kind, (_, products) in zip(term.blocks, at.mixing, strict=True)
    ]
    mixing = block_matrix(np.ones(term.size), blocks)
    return sparse.diags_array(1 / at.scale[:, 0]) @ mixing, float(at.pull[0])
