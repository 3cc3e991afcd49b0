"""One scale-free step of the default optimiser, with its safeguards."""

import math

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.generators import Generator
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.optimize.coupling import coupling
from stanvi.optimize.steps.batch import Batch
from stanvi.optimize.steps.correlation import step_factor, step_full
from stanvi.optimize.steps.damping import Brake, QuietPace
from stanvi.optimize.steps.layer import LayerMetric
from stanvi.optimize.steps.shapes import ShapeMetric
from stanvi.support.memory import keep_freed_memory

_MAX_SHAPE_STEP = 0.2
_MAX_SHAPE = 2.0


class Stepper:
    """Remembers what the safeguards need from past steps."""

    def __init__(self, member: Member) -> None:
        keep_freed_memory()
        self.age = math.inf  # of the metrics, in steps
        self._typical_size = self._rejected_share = 0.0
        self._reach, self._location_brake = 1.0, Brake(floor=0.02)
        # Factors must be free to turn until there is a layer, whose drivers their noise narrows.
        self._layer_pace = QuietPace(0.004)
        self._loadings_pace = QuietPace(0.006 if member.layer else 0.05)
        self._generator_moments = np.zeros((2, 1))

    def refresh(self, member: Member, rng: np.random.Generator) -> None:
        """Recomputes the slowly changing metrics."""
        (copula, layer, _), self.age = member, 0
        self._coupling = coupling(copula.correlation)
        self._shapes = ShapeMetric(copula) if len(copula.margins.shape) else None
        self._layer = LayerMetric(copula, layer, rng) if layer else None

    def step(self, member: Member, batch: Batch, rate: float) -> Member:
        (copula, layer, _), path, margins = member, batch.path, member.copula.margins
        residual, self.age = self._tamed(copula, batch), self.age + 1
        at_theta = residual / path.slope
        by_others = [np.einsum("ni,ni->i", at_theta, change) for change in path.by_margin[1:]]
        by_margin = np.array([at_theta.sum(axis=0), *by_others])
        location = margins.location + margins.scale * self._move(copula, by_margin[0], rate)
        pairs = len(residual) // 2
        odd = residual[:pairs] - residual[pairs:]  # all that the scale matrix sees of a pair
        excess = by_margin[1] - np.einsum("ni,ni->i", odd, path.psi[:pairs])
        correlation, growth = self._step_correlation(copula.correlation, batch, odd, excess, rate)
        scale, shape = margins.scale * growth, margins.shape
        stable = len(residual) / (5 * self._coupling)
        if self._shapes:
            change = self._shapes.direction(by_margin)
            change *= min(rate, stable, _MAX_SHAPE_STEP / _largest(change))
            shape = np.maximum(np.minimum(shape + change, _MAX_SHAPE), -_MAX_SHAPE)
            shift, log_stretch = self._shapes.compensation(shape - margins.shape)
            location, scale = location + shift, scale * np.exp(log_stretch)
        if self._layer and layer and batch.passage:
            layer = self._layer.step(
                copula, layer, batch.passage, at_theta, min(rate, stable), self._layer_pace
            )
        generator = self._step_generator(copula.generator, batch, odd, rate)
        margins = Margins(margins.transform, location, scale, shape)
        return Member(Copula(margins, generator, correlation), layer)

    def _tamed(self, copula: Copula, batch: Batch) -> Array:
        """The residuals, each with its weight in the batch's average.

        A wild draw's weight is cut. The limit comes from past batches and rises with the size of
        this one, so the bias that it causes fades as the batches grow.
        """
        count = len(batch.residual)
        sizes = np.sqrt(copula.correlation.squared_norms(batch.residual))
        upper = float(np.sort(sizes)[3 * count // 4])
        typical = self._typical_size or upper
        self._typical_size = (min(upper, 2 * typical) + typical) / 2
        limit = max(typical, 1.0) * count**0.5
        weighted = batch.residual * (limit / np.maximum(sizes, limit) / count)[:, None]
        rejected = batch.log_weights == -np.inf
        share = int(np.count_nonzero(rejected)) / count
        self._rejected_share += 0.3 * (share - self._rejected_share)
        if self._rejected_share > 0.5:
            # Gradients inside a hard boundary never show it, and could push all the mass across.
            pull = (2 - 4 * self._rejected_share) / count
            weighted[rejected] = pull * batch.path.solved[rejected]
        return weighted

    def _move(self, copula: Copula, by_location: Array, rate: float) -> Array:
        """The step of μ, in units of σ. Its cap widens for as long as successive steps agree."""
        gradient, brake = by_location * copula.margins.scale, self._location_brake
        direction = copula.correlation.multiply(gradient[None])[0]
        gain = brake.observe(gradient, direction)
        reach = self._reach * 1.5 if brake.cosine > 0.5 else self._reach / 3
        self._reach = max(1.0, min(reach, brake.length))
        in_all = self._reach * (1 + copula.dimension / 10) ** 0.5 / brake.length
        in_each = 2 * self._reach / _largest(direction)
        return direction * (gain * min(rate, in_all, in_each))

    def _step_correlation(
        self, correlation: Correlation, batch: Batch, odd: Array, excess: Array, rate: float
    ) -> tuple[Correlation, Array]:
        if isinstance(correlation, FullCorrelation):
            return step_full(correlation, batch, odd, excess, rate)
        assert isinstance(correlation, FactorCorrelation)
        return step_factor(correlation, batch, odd, excess, rate, self._loadings_pace)

    def _step_generator(
        self, generator: Generator, batch: Batch, odd: Array, rate: float
    ) -> Generator:
        """Adam: the information in ν spans many orders of magnitude on the way to a Gaussian."""
        if not len(generator.parameters):
            return generator
        by_log_radial = np.vecdot(odd, batch.path.psi[: len(odd)])
        gradient = generator.log_scale_gradient(batch.noise.uniforms) @ by_log_radial
        mean, square = self._generator_moments
        mean, square = 0.5 * mean + 0.5 * gradient, 0.9 * square + 0.1 * gradient**2
        self._generator_moments = np.array([mean, square])
        step = rate * mean / np.sqrt(square + 1e-300)
        return generator.with_parameters(generator.parameters + step)


def _largest(values: Array) -> float:
    return max(float(np.abs(values).max()), 1e-300)
