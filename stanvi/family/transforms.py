"""Element-wise transforms ψ = t(x) that give each margin its shape (section 3.1 of the paper).

A transform holds no fitted values. Its methods take ``shape``, one row of unconstrained values
for each of its parameters and one column for each margin. All zeros is always the identity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from stanvi._typing import Array


class Linearization(NamedTuple):
    """A map from ψ, and the derivatives that the re-parameterisation gradient needs."""

    value: Array
    log_slope: Array  # log d(value)/dψ
    bend: Array  # d(log_slope)/dψ
    by_parameter: list[Array]  # d(value)/d(parameter), one array for each parameter


class Transform(Protocol):
    @property
    def start(self) -> tuple[float, ...]:
        """Where a fit starts each parameter: off any saddle that the identity sits on."""

    @property
    def least(self) -> tuple[float, ...]:
        """Below which no step takes each parameter."""

    def forward(self, x: Array, shape: Array) -> Array:
        """ψ = t(x)."""

    def inverse(self, psi: Array, shape: Array) -> tuple[Array, Array]:
        """x = t⁻¹(ψ) and log dx/dψ."""

    def linearize(self, psi: Array, shape: Array) -> Linearization:
        """The inverse, with its derivatives, in new arrays that the caller may overwrite."""


class Identity:
    start: tuple[float, ...] = ()
    least = start

    def forward(self, x: Array, shape: Array) -> Array:
        return x

    def inverse(self, psi: Array, shape: Array) -> tuple[Array, Array]:
        return psi, np.zeros_like(psi)

    def linearize(self, psi: Array, shape: Array) -> Linearization:
        return Linearization(psi.copy(), np.zeros_like(psi), np.zeros_like(psi), [])


@dataclass(frozen=True)
class YeoJohnson:
    """A power γ on the right and 2 − γ on the left, with γ = 1 + tanh(shape) in (0, 2)."""

    start: tuple[float, ...] = (0.0,)
    least = (-np.inf,)

    def forward(self, x: Array, shape: Array) -> Array:
        sign = np.sign(x)
        power = 1 + sign * np.tanh(shape[0])
        return sign * np.expm1(power * np.log1p(np.abs(x))) / power

    def inverse(self, psi: Array, shape: Array) -> tuple[Array, Array]:
        sign = np.copysign(1.0, psi)
        power = sign + np.tanh(shape[0])
        log_base = np.log1p(power * psi)
        exponent = log_base / np.abs(power, out=power)
        x = np.exp(exponent)
        x -= 1  # x is in standard deviations, so the digits that expm1 would keep don't count
        x *= sign
        exponent -= log_base
        return x, exponent

    def linearize(self, psi: Array, shape: Array) -> Linearization:
        # This is much of a large model's step, so arrays are reused as they fall free.
        tilt, sign = np.tanh(shape[0]), np.copysign(1.0, psi)
        power = sign + tilt
        base = power * psi
        log_slope = np.log1p(base)
        base += 1
        exponent = log_slope / np.abs(power, out=power)
        x = np.exp(exponent)
        np.subtract(exponent, log_slope, out=log_slope)
        by_shape = np.abs(psi)
        by_shape /= base
        by_shape -= exponent
        by_shape /= power
        by_shape *= x
        by_shape *= 1 - tilt * tilt
        x -= 1
        x *= sign
        return Linearization(x, log_slope, np.divide(-tilt, base, out=base), [by_shape])


class InverseGH:
    """The inverse of Tukey's x = (exp(gψ) − 1)/g · exp(hψ²/2).

    The parameters are g and a number r with h = r²/(1 + r²), which reaches h = 0 at a finite r.
    """

    start: tuple[float, ...] = (0.0, 0.1)
    least = (-np.inf, 0.01)  # a step that overshot r = 0 would make the tails heavier again

    def forward(self, x: Array, shape: Array) -> Array:
        from scipy.optimize.elementwise import find_root  # slow to import; no fit needs it

        def excess(log_size: Array, g: Array, h: Array, log_target: Array) -> Array:
            size = np.exp(log_size)
            log_growth = np.maximum(g * size, 0) + np.log(_exprel(-np.abs(g * size)))
            return np.arcsinh(log_size + log_growth + h * size * size / 2 - log_target)

        sign = np.sign(x)
        log_target = np.log(np.maximum(np.abs(x), 1e-300))
        arguments = (sign * shape[0], _tail_weight(shape[1]), log_target)
        root = find_root(excess, (np.minimum(log_target, 0) - 20, 100.0), args=arguments)
        # With h = 0 the range is bounded on one side, and ψ is infinite beyond it.
        return sign * np.where(root.success, np.exp(root.x), np.inf)

    def inverse(self, psi: Array, shape: Array) -> tuple[Array, Array]:
        g, h = shape[0], _tail_weight(shape[1])
        skewed = psi * _exprel(g * psi)
        log_tail = h * psi * psi / 2
        return skewed * np.exp(log_tail), log_tail + np.log(np.exp(g * psi) + h * psi * skewed)

    def linearize(self, psi: Array, shape: Array) -> Linearization:
        g, h = shape[0], _tail_weight(shape[1])
        tilt, half_square = g * psi, psi * psi / 2
        growth, ratio, tail = np.exp(tilt), _exprel(tilt), np.exp(h * half_square)
        skewed = psi * ratio
        value = skewed * tail
        core = growth + h * psi * skewed
        bend = h * psi + (g * growth + h * (skewed + psi * growth)) / core
        tiny = np.abs(tilt) < 1e-4
        ratio_slope = np.where(tiny, 0.5 + tilt / 3, (growth - ratio) / np.where(tiny, 1, tilt))
        by_g = 2 * half_square * ratio_slope * tail
        by_r = value * half_square * (2 * shape[1] * (1 - h) ** 2)
        return Linearization(value, h * half_square + np.log(core), bend, [by_g, by_r])


class Composition:
    """Transforms applied in turn, from θ's side to ψ's."""

    def __init__(self, parts: Sequence[Transform]) -> None:
        self.start = tuple(value for part in parts for value in part.start)
        self.least = tuple(value for part in parts for value in part.least)
        ends = np.cumsum([len(part.start) for part in parts])
        self._parts = [
            (part, slice(end - len(part.start), end)) for part, end in zip(parts, ends, strict=True)
        ]

    def forward(self, x: Array, shape: Array) -> Array:
        for part, rows in self._parts:
            x = part.forward(x, shape[rows])
        return x

    def inverse(self, psi: Array, shape: Array) -> tuple[Array, Array]:
        log_slope = np.zeros_like(psi)
        for part, rows in reversed(self._parts):
            psi, added = part.inverse(psi, shape[rows])
            log_slope += added
        return psi, log_slope

    def linearize(self, psi: Array, shape: Array) -> Linearization:
        part, rows = self._parts[-1]
        inner = part.linearize(psi, shape[rows])
        for part, rows in reversed(self._parts[:-1]):
            outer = part.linearize(inner.value, shape[rows])
            slope = np.exp(outer.log_slope)
            inner = Linearization(
                outer.value,
                inner.log_slope + outer.log_slope,
                inner.bend + outer.bend * np.exp(inner.log_slope),
                outer.by_parameter + [slope * change for change in inner.by_parameter],
            )
        return inner


def _double_yeo_johnson() -> Transform:
    # Equal powers would get equal gradients; these are the authors' γ = 1.3 and 0.7.
    offset = float(np.arctanh(0.3))
    return Composition([YeoJohnson((offset,)), YeoJohnson((-offset,))])


TRANSFORMS: dict[str, Callable[[], Transform]] = {
    "identity": Identity,
    "yj": YeoJohnson,
    "igh": InverseGH,
    "double_yj": _double_yeo_johnson,
}


def build_transform(names: Sequence[str]) -> Transform:
    parts = [TRANSFORMS[name]() for name in names]
    return parts[0] if len(parts) == 1 else Composition(parts)


def _tail_weight(raw: Array) -> Array:
    return raw * raw / (1 + raw * raw)


def _exprel(x: Array) -> Array:
    """(exp(x) − 1)/x, several times faster than SciPy's."""
    safe = np.where(x == 0, 1e-30, x)
    return np.expm1(safe) / safe
