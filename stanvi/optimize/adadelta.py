"""The paper's algorithm: one draw a step and ADADELTA, in the paper's coordinates."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.coordinates import PaperCoordinates
from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.generators import GENERATORS
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import build_transform
from stanvi.optimize.settings import Outcome, Settings
from stanvi.optimize.start.search import valid_point
from stanvi.target import Ending, MeteredTarget

_DECAY, _EPSILON = 0.95, 1e-6
_STEPS = 15_000
_RANK = 5
_BLOCK = 100
_AVERAGED_BLOCKS = 10
_FIRST_LOADINGS = 0.1
_LEVEL, _LEVEL_ERRORS = 0.02, 4  # a rise of the median bound that is none, with its standard errors


def optimize(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Outcome:
    """Runs for a fixed number of steps, and returns the mean of the last 1,000 iterates."""
    template = settings.resume.copula if settings.resume else first_copula(target, settings, rng)
    coordinates = PaperCoordinates(template)
    vector = coordinates.pack(template)
    gradient_square, step_square = np.zeros_like(vector), np.zeros_like(vector)
    blocks: list[tuple[Array, int]] = [(vector.copy(), 1)]
    trace: list[float] = []
    ending: Ending | None = None
    try:
        while len(trace) < (settings.max_steps or _STEPS):
            if ending := target.expiry:
                break
            copula = coordinates.unpack(vector)
            noise = copula.noise(1, rng)
            path = copula.path(noise)
            log_density, slope = target.log_density_gradient(path.theta)
            gradient = coordinates.gradient(vector, copula, noise, path, slope)
            usable = np.isfinite(log_density[0] + gradient @ gradient)
            if usable:
                gradient_square += (1 - _DECAY) * (gradient * gradient - gradient_square)
                step = gradient * np.sqrt((step_square + _EPSILON) / (gradient_square + _EPSILON))
                step_square += (1 - _DECAY) * (step * step - step_square)
                vector = vector + step
            if len(trace) % _BLOCK == 0:
                blocks = [*blocks[1 - 2 * _AVERAGED_BLOCKS :], (vector, 1)]
            else:
                blocks[-1] = (blocks[-1][0] + vector, blocks[-1][1] + 1)
            trace.append(float(log_density[0] - path.log_density[0]) if usable else np.nan)
            settings.report(len(trace), trace[-1])
    except KeyboardInterrupt:
        ending = "interrupted"
    except np.linalg.LinAlgError:
        ending = "unstable"
    count = min(_AVERAGED_BLOCKS, (len(blocks) + 1) // 2)
    last = coordinates.unpack(_mean(blocks[-count:]))
    before = coordinates.unpack(_mean(blocks[:-count] or blocks)).margins
    moved = np.abs(last.margins.location - before.location) / last.margins.scale
    moved += np.abs(np.log(last.margins.scale / before.scale))
    settled = count == _AVERAGED_BLOCKS and moved.max() < 0.5 and _level(np.array(trace))
    ending = ending or ("converged" if settled else "max_steps")
    return Outcome(Member(last), ending, trace, int(moved.argmax()))


def first_copula(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Copula:
    size, transform = target.dimension, build_transform(settings.transform)
    guess = settings.start.location if settings.start else settings.inits
    guess = np.zeros(size) if guess is None else guess
    shape = np.outer(transform.start, np.ones(size))
    point = valid_point(target, rng, guess).point
    margins = Margins(transform, point, np.full(size, np.exp(-0.5)), shape)
    correlation: Correlation = FullCorrelation.independent(size)
    if settings.rank != "full":
        rank = min(_RANK if settings.rank == "auto" else settings.rank, size)
        correlation = FactorCorrelation.independent(size, rank)
    # The angles are singular at independence, so the loadings start small but not at zero.
    rows = correlation.rows
    free = np.arange(rows.shape[1] - 1) < correlation.angle_counts[:, None]
    rows[:, 1:] = free * rng.normal(0, _FIRST_LOADINGS / np.sqrt(rows.shape[1]), free.shape)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    generator = GENERATORS[settings.copula].initial(size)
    return Copula(margins, generator, correlation.with_rows(rows))


def _mean(blocks: list[tuple[Array, int]]) -> Array:
    return np.sum([total for total, _ in blocks], axis=0) / sum(count for _, count in blocks)


def _level(trace: Array) -> bool:
    """Whether the median lower bound of the last 1,000 steps is that of the 1,000 before."""
    length = _BLOCK * _AVERAGED_BLOCKS
    earlier, later = (part[np.isfinite(part)] for part in np.split(trace[-2 * length :], [-length]))
    if min(len(earlier), len(later)) < _BLOCK:
        return False
    low, middle, high = np.quantile(later, [0.25, 0.5, 0.75])
    return bool(
        middle - np.median(earlier) < _LEVEL + _LEVEL_ERRORS * (high - low) / np.sqrt(len(later))
    )
