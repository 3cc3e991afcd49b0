"""The conditional layer: a triangular map that lets a few drivers move and rescale the rest.

    θᵢ = aᵢ(u) + exp(sᵢ(u)) · (xᵢ + hᵢ(u) − aᵢ(u))

Here x is a draw from the copula and u holds the standardised values of θ's drivers. The anchor a,
the log scale s and the shift h are regressions on `Features` of u; a driver sees only the drivers
before it. So the Jacobian is triangular, with log determinant Σ sᵢ, and s = h = 0 is the copula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.base import Density, Layer
from stanvi.family.maps.conditional.features import Features


class Coefficients(NamedTuple):
    """A row for each feature that the term uses, and a column for each parameter."""

    anchor: Array
    log_scale: Array
    shift: Array


class Passage(NamedTuple):
    """Draws after the layer, with what is needed to carry a gradient back through it."""

    theta: Array
    log_jacobian: Array
    features: Array
    stretch: Array  # exp(s)
    offset: Array  # x + h − a


@dataclass(frozen=True, eq=False)
class ConditionalLayer(Layer):
    drivers: AnyArray
    center: Array
    spread: Array
    coefficients: Coefficients
    curved: bool = False

    @classmethod
    def neutral(cls, drivers: AnyArray, center: Array, spread: Array, anchor: Array) -> Self:
        """The layer with linear features that changes nothing."""
        zeros = np.zeros_like(anchor)
        return cls(drivers, center, spread, Coefficients(anchor, zeros, zeros))

    def with_curvature(self, center: Array, spread: Array) -> Self:
        """The same map, from linear features, with room for curved ones about a new centre."""
        reframe = np.diag([1, *(spread / self.spread)])
        reframe[0, 1:] = (center - self.center) / self.spread
        wider = replace(self, center=center, spread=spread, curved=True)
        blocks = []
        for term, old in zip(wider.terms, self.coefficients, strict=True):
            blocks.append(np.zeros((len(term), old.shape[1])))
            blocks[-1][np.isin(term, wider.features.linear)] = reframe @ old
        return wider.with_coefficients(Coefficients(*blocks))

    def with_drivers(self, drivers: AnyArray, center: Array, spread: Array) -> Self:
        """The same map, with room for these drivers after the present ones."""
        pairs = (self.drivers, drivers), (self.center, center), (self.spread, spread)
        drivers, center, spread = (np.append(old, new) for old, new in pairs)
        wider = replace(self, drivers=drivers, center=center, spread=spread)
        blocks = (
            np.pad(old, [(0, len(term) - len(old)), (0, 0)])
            for term, old in zip(wider.terms, self.coefficients, strict=True)
        )
        return wider.with_coefficients(Coefficients(*blocks))

    @cached_property
    def features(self) -> Features:
        return _features(len(self.drivers), self.curved)

    @property
    def terms(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Which features the anchor, the log scale and the shift use."""
        features = self.features
        return features.linear, features.tame, features.every

    @property
    def masks(self) -> Coefficients:
        """One where a coefficient is free, and zero where the order of the drivers forbids it."""
        levels = np.full(self.coefficients.anchor.shape[1], len(self.drivers))
        levels[self.drivers] = np.arange(len(self.drivers))
        allowed = (self.features.levels[:, None] < levels) & (levels > 0)
        return Coefficients(*(allowed[term].astype(float) for term in self.terms))

    @property
    def num_parameters(self) -> int:
        return int(sum(mask.sum() for mask in self.masks))

    def with_coefficients(self, coefficients: Coefficients) -> Self:
        return type(self)(self.drivers, self.center, self.spread, coefficients, self.curved)

    def driver_features(self, x_drivers: Array) -> Array:
        """The features, from the drivers' values before the layer."""
        values = self.features.blank(x_drivers)
        for level, coefficients in enumerate(self._driver_coefficients):
            theta = x_drivers[:, level]
            if level:
                anchor, log_scale, shift = coefficients @ values.T
                theta = anchor + np.exp(log_scale) * (theta + shift - anchor)
            self.features.fill(values, level, (theta - self.center[level]) / self.spread[level])
        return values

    def forward(self, inner: Array) -> tuple[Array, Array]:
        return self.passage(inner)[:2]

    def pull_back(self, density: Density, inner: Array) -> tuple[Array, Array]:
        passage = self.passage(inner)
        values, gradients = density(passage.theta)
        return values + passage.log_jacobian, self.inner_gradient(passage, gradients)

    def passage(self, x: Array) -> Passage:
        values = self.driver_features(x[:, self.drivers])
        theta, stretch, offset = self.regressions(values)  # a, s and h, until overwritten
        log_jacobian = stretch.sum(axis=1)
        np.exp(stretch, out=stretch)
        offset += x
        offset -= theta
        theta += stretch * offset
        return Passage(theta, log_jacobian, values, stretch, offset)

    def inverse(self, outer: Array) -> Array:
        values = self.features.blank(outer)
        for level, u in enumerate(((outer[:, self.drivers] - self.center) / self.spread).T):
            self.features.fill(values, level, u)
        anchor, log_scale, shift = self.regressions(values)
        return anchor - shift + (outer - anchor) * np.exp(-log_scale)

    def regressions(self, values: Array, columns: slice | AnyArray = slice(None)) -> list[Array]:
        """a, s and h at these values of the features."""
        pairs = zip(self.terms, self.coefficients, strict=True)
        return [values[:, term] @ coefficients[:, columns] for term, coefficients in pairs]

    def inner_gradient(self, passage: Passage, gradient: Array) -> Array:
        """From the gradient of log p at θ, that of log p(θ(x)) + log |∂θ/∂x| at x."""
        at_x = gradient * passage.stretch
        by_anchor, by_scale = gradient - at_x, at_x * passage.offset
        by_scale += 1
        cotangents, by_term = np.zeros_like(passage.features), (by_anchor, by_scale, at_x)
        for term, coefficients, by in zip(self.terms, self.coefficients, by_term, strict=True):
            by[:, self.drivers] = 0  # a driver's own gradient is not whole until the loop below
            cotangents[:, term] += by @ coefficients.T
        for level in reversed(range(len(self.drivers))):
            driver = self.drivers[level]
            through_u = self.features.pull_back(passage.features, level, cotangents)
            whole = gradient[:, driver] + through_u / self.spread[level]
            at_x[:, driver] = own = whole * passage.stretch[:, driver]
            if level:
                by_driver = np.array([whole - own, own * passage.offset[:, driver] + 1, own])
                cotangents += by_driver.T @ self._driver_coefficients[level]
        return at_x

    def gradient(
        self, passage: Passage, residual: Array, features: Sequence[Array] = ()
    ) -> Coefficients:
        """The path derivative, summed over draws and unmasked, from that of log p − log q at x.

        It is for the coefficients of the three terms' own features, or else of `features`.
        """
        by_anchor = residual / passage.stretch
        by_anchor -= residual
        fields = by_anchor, residual * passage.offset, residual
        pairs = zip(features or [passage.features[:, t] for t in self.terms], fields, strict=True)
        return Coefficients(*(values.T @ field for values, field in pairs))

    @cached_property
    def _driver_coefficients(self) -> Array:
        """For each driver, its three regressions on all the features."""
        stacked = np.zeros((len(self.drivers), 3, len(self.features.levels)))
        for row, (term, coefficients) in enumerate(zip(self.terms, self.coefficients, strict=True)):
            stacked[:, row, term] = coefficients[:, self.drivers].T
        return stacked


_features = cache(Features)
