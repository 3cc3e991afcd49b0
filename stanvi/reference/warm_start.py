"""A run of NUTS that begins where a fit or other chains end."""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.errors import StanVIError
from stanvi.reference.runs import Plan
from stanvi.results.records import FitRecord
from stanvi.stan.loaded import Loaded
from stanvi.support.arrays import TINY

_STEP_SIZE_ONLY, _WITH_METRIC = 100, 300  # warm-ups; under 150, Stan leaves the metric alone
_SHORT_DELTA = 0.9  # which gives about the step size that a whole warm-up at 0.8 would
_DENSE_LIMIT, _FEW_DRIVERS = 200, 1 / 3  # parameters, and a share of them
_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 1600, 200, 2**23
_WORST_SHARE = 0.05  # of the draws: those in q's overlong tails, where gradients are wild
_POWER = 0.75


def started(plan: Plan, fit: FitRecord, model: Loaded) -> Plan:
    """A poor fit is too narrow to be the metric, so then Stan learns its own, in less time."""
    rng, size = np.random.default_rng(plan.seed), model.dimension
    count = max(min(_DRAWS, _MOST_VALUES // size), _FEWEST_DRAWS, 2 * plan.chains)
    with np.errstate(all="ignore"):
        points, log_q = map(np.concatenate, zip(*fit.member.chunks(count, rng), strict=True))
        values, gradients = model.backend.log_density_gradient(points)
        weights = values - log_q
        usable = np.flatnonzero(np.isfinite(weights + gradients.sum(axis=1)))
    if len(usable) < max(plan.chains, 2):
        raise StanVIError("the model rejects nearly every draw of the fit given as start")
    kept = np.sort(usable[np.argsort(weights[usable])[int(_WORST_SHARE * len(usable)) :]])
    points, gradients = points[kept], gradients[kept]
    plan = replace(plan, inits=np.resize(points, (plan.chains, size)), spent=count)
    if fit.diagnostics.verdict != "good":
        return replace(plan, warmup=_WITH_METRIC, inverse_metric=points.var(axis=0))
    # Where effects have a scale each, their correlations change from draw to draw.
    is_steady = len(fit.member.drivers) <= max(1, _FEW_DRIVERS * size)
    metric = _inverse_metric(points, gradients, is_steady)
    return replace(plan, warmup=_STEP_SIZE_ONLY, adapt_delta=_SHORT_DELTA, inverse_metric=metric)


def resumed(plan: Plan, points: Array) -> Plan:
    """From the draws of other chains, which follow each other down the rows."""
    ends = points[len(points) * np.arange(1, plan.chains + 1) // plan.chains - 1]
    metric = np.maximum(points.var(axis=0), TINY)
    return replace(plan, warmup=_WITH_METRIC, inits=ends, inverse_metric=metric)


def _inverse_metric(points: Array, gradients: Array, may_be_dense: bool) -> Array:
    """A geometric mean of the draws' covariance and the inverse of the gradients'.

    The two agree for a Gaussian. In a funnel, the first alone takes steps that are too long for
    the neck, and the second steps that are too short for the mouth.
    """
    unit, size = points.std(axis=0), points.shape[1]
    pulls = gradients * unit
    if not (may_be_dense and 1 < size <= min(_DENSE_LIMIT, len(points) // 4)):
        return unit**2 * np.maximum(pulls.var(axis=0), 1) ** (_POWER - 1)
    root = np.linalg.cholesky(np.corrcoef(points, rowvar=False) + 1e-14 * np.eye(size))
    stiffness, axes = np.linalg.eigh(np.cov(pulls @ root, rowvar=False))
    half = unit[:, None] * (root @ axes) * np.maximum(stiffness, 1) ** ((_POWER - 1) / 2)
    return half @ half.T
