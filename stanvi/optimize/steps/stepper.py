"""One natural-gradient step in every part of q, which no unit or correlation affects."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.generators import Generator
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.optimize.steps.batch import Batch
from stanvi.optimize.steps.correlation import step_correlation
from stanvi.optimize.steps.damping import Damping
from stanvi.optimize.steps.layer import LayerMetric
from stanvi.optimize.steps.shapes import ShapeMetric
from stanvi.support.arrays import TINY
from stanvi.support.memory import keep_freed_memory

# Trust region: the most that one step may change.
_MAX_SHIFT, _SHIFT_PER_COORDINATE = 2.0, 0.1  # of one location in sds; and squared, of all of them
_MAX_SHAPE_STEP, _MAX_SHAPE = 0.2, 2.0

# Clipping: one draw in a far tail can have a gradient that throws the whole of q away. The limit is
# this quantile of the past batches' sizes, times the root of this batch's count of draws.
_TYPICAL = 0.75

# Walls: gradients inside a region that the model accepts never show its boundary, and could push
# all the mass across. Beyond this share of rejections, the rejected draws pull q away from them.
_MOSTLY_REJECTED, _REJECTION_MEMORY, _PULL = 0.5, 0.7, 4.0

_ADAM_MEMORIES = np.array([[0.5], [0.9]])  # of the generator's gradient, and of its square


class Stepper:
    """Remembers what the safeguards need from past steps."""

    def __init__(self) -> None:
        keep_freed_memory()
        self._typical_size = self._rejected_share = 0.0
        self._damping, self._generator_moments = Damping(), np.zeros((2, 1))

    def refresh(self, member: Member, rng: np.random.Generator) -> None:
        """Recomputes the slowly changing metrics."""
        copula, layer = member.copula, member.conditional
        self._shapes = ShapeMetric(copula) if len(copula.margins.shape) else None
        self._layer = LayerMetric(copula, layer, rng) if layer else None

    def step(self, member: Member, batch: Batch, step_size: float) -> Member:
        (copula, maps), path, margins = member, batch.path, member.copula.margins
        residual = self._with_walls(self._clipped(copula, batch), batch)
        at_theta = residual / path.slope
        by_others = [np.einsum("ni,ni->i", at_theta, change) for change in path.by_margin[1:]]
        by_margin = np.array([at_theta.sum(axis=0), *by_others])
        location = margins.location + margins.scale * self._shift(copula, by_margin[0], step_size)
        pairs = len(residual) // 2
        odd = residual[:pairs] - residual[pairs:]  # all that the scale matrix sees of a pair
        excess = by_margin[1] - np.einsum("ni,ni->i", odd, path.psi[:pairs])
        correlation, growth = step_correlation(copula.correlation, batch, odd, excess, step_size)
        scale, shape = margins.scale * growth, margins.shape
        if self._shapes:
            change = self._shapes.direction(by_margin)
            change *= min(step_size, _MAX_SHAPE_STEP / _largest(change))
            least = np.maximum(margins.transform.least, -_MAX_SHAPE)[:, None]
            shape = np.maximum(np.minimum(shape + change, _MAX_SHAPE), least)
            shift, log_stretch = self._shapes.compensation(shape - margins.shape)
            location, scale = location + shift, scale * np.exp(log_stretch)
        if self._layer and (layer := member.conditional) and batch.passage:
            maps = (self._layer.step(copula, layer, batch.passage, at_theta, step_size),)
        generator = self._step_generator(copula.generator, batch, odd, step_size)
        margins = Margins(margins.transform, location, scale, shape)
        return Member(Copula(margins, generator, correlation), maps)

    def _clipped(self, copula: Copula, batch: Batch) -> Array:
        """The residuals, each with its weight in the batch's average. The limit rises with the
        batch, so the bias that it causes fades as the batches grow."""
        count, sizes = (
            len(batch.residual),
            np.sqrt(copula.correlation.squared_norms(batch.residual)),
        )
        upper = float(np.sort(sizes)[int(_TYPICAL * count)])
        typical = self._typical_size or upper
        self._typical_size = (min(upper, 2 * typical) + typical) / 2
        limit = max(typical, 1.0) * count**0.5
        return batch.residual * (limit / np.maximum(sizes, limit) / count)[:, None]

    def _with_walls(self, residual: Array, batch: Batch) -> Array:
        rejected = batch.log_weights == -np.inf
        share = int(np.count_nonzero(rejected)) / len(rejected)
        self._rejected_share = share + _REJECTION_MEMORY * (self._rejected_share - share)
        if (excess := self._rejected_share - _MOSTLY_REJECTED) > 0:
            residual[rejected] = -_PULL * excess / len(rejected) * batch.path.solved[rejected]
        return residual

    def _shift(self, copula: Copula, by_location: Array, step_size: float) -> Array:
        """The step of μ, in units of σ."""
        gradient = by_location * copula.margins.scale
        direction = copula.correlation.multiply(gradient[None])[0]
        self._damping.observe(gradient, direction)
        in_all = (1 + _SHIFT_PER_COORDINATE * copula.dimension) ** 0.5 / self._damping.length
        return direction * (
            self._damping.gain * min(step_size, in_all, _MAX_SHIFT / _largest(direction))
        )

    def _step_generator(
        self, generator: Generator, batch: Batch, odd: Array, step_size: float
    ) -> Generator:
        """Adam: the information in ν spans many orders of magnitude on the way to a Gaussian."""
        if not len(generator.parameters):
            return generator
        by_log_radial = np.vecdot(odd, batch.path.psi[: len(odd)])
        gradient = generator.log_scale_gradient(batch.noise.uniforms) @ by_log_radial
        latest = np.array([gradient, gradient**2])
        mean, square = self._generator_moments = latest + _ADAM_MEMORIES * (
            self._generator_moments - latest
        )
        step = step_size * mean / np.sqrt(square + TINY)
        return generator.with_parameters(generator.parameters + step)


def _largest(values: Array) -> float:
    return max(float(np.abs(values).max()), TINY)
