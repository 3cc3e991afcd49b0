"""The natural-gradient step of the conditional layer's coefficients."""

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.maps.conditional.layer import Coefficients, ConditionalLayer, Passage
from stanvi.support.arrays import TINY

# Draws of the drivers; their sd for curves, range for lines.
_SAMPLE, _TAILS, _BULK = 256, 1.25, 1.9
_ROUNDING, _MOST_LOG = 1e-10, 15
_COLUMNS_AT_ONCE = 2048
_RIDGE = 0.05
_ANCHOR_DAMPING, _RELATIVE_DAMPING = 0.1, 1e-3
_MAX_STEP = 0.25  # in standard deviations


class LayerMetric:
    """The layer's Fisher information, from a sample of the drivers. It is reused for many steps.

    Steps are taken along orthonormal combinations of the features. An anchor's step comes with
    the change of shift that undoes most of it: where the scale varies little the two do the same
    thing, and apart they would creep along the valley between them.
    """

    def __init__(self, copula: Copula, layer: ConditionalLayer, rng: np.random.Generator) -> None:
        margins, drivers, features = copula.margins, layer.drivers, layer.features
        explained = regression_on(copula.correlation, drivers)
        size = (_SAMPLE, len(drivers))
        # Curves go wrong in the drivers' tails, which so get extra weight. Lines are best fixed
        # by the bulk: in a funnel, the tails would claim all the information and stall the step.
        normals = rng.normal(0, _TAILS, size) if layer.curved else rng.uniform(-_BULK, _BULK, size)
        x_drivers = margins.select(drivers).to_theta(normals @ explained[:, drivers])[0]
        values = layer.driver_features(x_drivers)
        ridge = _RIDGE * values.var(axis=0)
        ridge[features.linear] = _ROUNDING
        self._masks = layer.masks
        self._whiten = [_whitener(values[:, t], ridge[t]) for t in layer.terms]
        self._seen = np.arange(len(drivers)) <= features.levels[:, None]
        linear, tame, every = self._orthonormal(layer, values)

        leverage = (tame * tame).sum(axis=1, keepdims=True)
        full = isinstance(copula.correlation, FullCorrelation)
        offsets, undo, gram = [], [], []
        for start in range(0, copula.dimension, _COLUMNS_AT_ONCE):
            block = np.arange(start, min(start + _COLUMNS_AT_ONCE, copula.dimension))
            anchor, log_scale, shift = layer.regressions(values, block)
            scale, inside = margins.scale[block], np.isin(drivers, block)
            expected = margins.location[block] + scale * (normals @ explained[:, block])
            expected[:, drivers[inside] - start] = x_drivers[:, inside]
            offset = (expected + shift - anchor) / scale * np.sqrt(leverage / leverage.sum())
            offsets.append(offset if full else np.linalg.norm(offset, axis=0, keepdims=True))
            moved = np.expm1(np.minimum(-log_scale, _MOST_LOG))
            undo.append(_moments(moved, linear, every))
            gram.append(_moments(moved * moved, linear, linear))
        self._scale_inverse = _scale_inverse(copula.correlation, explained, np.hstack(offsets))
        self._undo = np.concatenate(undo) * self._masks.shift.T[:, None]
        self._set_anchor_metric(np.concatenate(gram))

    def _set_anchor_metric(self, gram: Array) -> None:
        identity = np.eye(gram.shape[1])
        gram += identity * (_ANCHOR_DAMPING + _RELATIVE_DAMPING * gram)
        gram -= self._undo @ self._undo.swapaxes(1, 2)
        allowed = self._masks.anchor.T
        pairs = allowed[:, :, None] * allowed[:, None]
        inverse = np.linalg.inv(gram * pairs + identity * (1 - pairs)) * pairs
        # With the parameters last, the loops of each step's products are long ones.
        self._anchor_inverse, self._undo = (
            a.transpose(1, 2, 0).copy() for a in (inverse, self._undo)
        )
        self._anchor_leverage = np.einsum("aai->ai", self._anchor_inverse).copy()

    def step(
        self,
        copula: Copula,
        layer: ConditionalLayer,
        passage: Passage,
        residual: Array,
        step_size: float,
    ) -> ConditionalLayer:
        """`residual` is the weighted gradient of log p − log q at the copula's draws."""
        scale, correlation, masks = copula.margins.scale, copula.correlation, self._masks
        linear, tame, every = self._orthonormal(layer, passage.features)
        moved = 1 / passage.stretch - 1
        # A draw far out in the drivers would overshoot its own residual, and so grow it.
        weight = 2 * step_size / len(residual)
        leverage = (weight * linear * linear) @ self._anchor_leverage
        leverage *= moved
        leverage *= moved
        leverage += weight * (np.vecdot(tame, tame) + np.vecdot(every, every))[:, None]
        residual = np.divide(residual, np.maximum(leverage, 1, out=leverage), out=leverage)
        by_anchor, by_scale, by_shift = layer.gradient(passage, residual, (linear, tame, every))
        by_anchor = (by_anchor - np.einsum("afi,fi->ai", self._undo, by_shift)) * scale
        by_scale *= masks.log_scale
        by_shift *= masks.shift * scale
        # The copula already has the constant scale, and the constant and linear shifts.
        by_scale[0] = by_shift[layer.features.linear] = 0

        anchor = np.einsum("abi,bi->ai", self._anchor_inverse, by_anchor)
        anchor /= correlation.precision_diagonal
        inverse = self._scale_inverse
        log_scale = (by_scale @ inverse if inverse.ndim == 2 else by_scale * inverse) * masks[1]
        explained = regression_on(correlation, layer.drivers)
        shift = correlation.multiply(by_shift) - (by_shift @ explained.T * self._seen) @ explained

        anchor = _capped(anchor, step_size)
        undone = np.einsum("afi,ai->fi", self._undo, anchor)
        steps = (
            anchor * scale,
            _capped(log_scale, step_size),
            (_capped(shift, step_size) * masks.shift - undone) * scale,
        )
        parts = zip(layer.coefficients, self._whiten, steps, strict=True)
        return layer.with_coefficients(
            Coefficients(*(old + whiten.T @ step for old, whiten, step in parts))
        )

    def _orthonormal(self, layer: ConditionalLayer, values: Array) -> list[Array]:
        pairs = zip(layer.terms, self._whiten, strict=True)
        return [values[:, term] @ whiten.T for term, whiten in pairs]


def regression_on(correlation: Correlation, drivers: AnyArray) -> Array:
    """Row j is what driver j adds to the regression of ψ on the drivers before it."""
    columns = correlation.columns(drivers)
    return np.linalg.inv(np.linalg.cholesky(columns[:, drivers])) @ columns


def _scale_inverse(correlation: Correlation, explained: Array, offsets: Array) -> Array:
    """The inverse of I + Σ⁻¹ ∘ E[ww'], where w is what the scale multiplies.

    In factor form, only its diagonal.
    """
    if not isinstance(correlation, FullCorrelation):
        square = 1 - (explained * explained).sum(axis=0) + (offsets * offsets).sum(axis=0)
        return 1 / (1 + correlation.precision_diagonal * square)
    square = correlation.root @ correlation.root.T - explained.T @ explained + offsets.T @ offsets
    information = correlation.inverse_root.T @ correlation.inverse_root * square
    return np.linalg.inv(information + np.diag(1 + _ROUNDING * information.diagonal()))


def _moments(weights: Array, left: Array, right: Array) -> Array:
    """The mean of left·right' under each column of weights."""
    products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1) / len(left)
    return (weights.T @ products).reshape(weights.shape[1], left.shape[1], right.shape[1])


def _whitener(values: Array, ridge: Array) -> Array:
    """Lower triangular, so that an orthonormal feature has the level of the one it comes from."""
    gram = values.T @ values / len(values) + np.diag(ridge)
    return np.tril(np.linalg.inv(np.linalg.cholesky(gram)))


def _capped(step: Array, step_size: float) -> Array:
    """One factor for all: strongly correlated parameters must move together or not at all."""
    size = float(np.einsum("fi,fi->i", step, step).max()) ** 0.5
    return step * min(step_size, _MAX_STEP / max(size, TINY))
