"""From draws and their gradients to maps beneath which the posterior is near a standard normal."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.layout import MOST_DRIVERS, Layout
from stanvi.family.maps.base import Density, Maps, pulled_back
from stanvi.family.maps.learned.bending import Bend
from stanvi.family.maps.learned.gaussian import Linear
from stanvi.family.maps.learned.layer import LearnedLayer
from stanvi.refine.maps.bending import learn_bend
from stanvi.refine.maps.centring import is_effect, learn_centring
from stanvi.refine.maps.following import Conditional, following
from stanvi.refine.maps.scales import find_scales
from stanvi.refine.maps.scored import Scored
from stanvi.refine.maps.skew import is_clearly_skewed, learn_skew
from stanvi.refine.maps.whitening import power, whitening

_DRAWS_A_DRIVER, _NEWTON_STEPS, _MOST_BENDING = 4, 2, 5
_SLOW = 1.5  # the variance of a driver's gradient, in units that make it one for a Gaussian
_HELD_OUT = 0.3
# A power of the drivers' stiffness. At -1/4, the Fisher divergence's choice, they limit the step.
_BALANCE = -3 / 8


class Lesson(NamedTuple):
    layer: LearnedLayer  # beneath which the drivers' draws have unit covariance
    balance: Linear  # which then trades their width against their stiffness, as suits chains


def learn(
    density: Density,
    seen: Scored,
    fixed: Maps,
    layout: Layout,
    effective_size: float,
    rng: np.random.Generator,
) -> Lesson:
    """Maps to go beneath the `fixed` ones. In `seen`, the chains follow each other down the rows.

    A fit's `fixed` maps do exactly what centring does roughly, and so take its place.
    """
    rows, dimension = seen.points.shape
    scales = [] if fixed else find_scales(density, seen, layout)
    centring = (learn_centring(seen, scales),) if scales else ()
    seen = seen.beneath(*fixed, *centring)

    most = min(MOST_DRIVERS, rows // _DRAWS_A_DRIVER)
    drivers = layout.hyperparameters(most, is_effect(scales, dimension))
    is_skewed = layout.is_constrained[drivers] | is_clearly_skewed(
        seen.points[:, drivers], effective_size
    )
    skewed = [drivers[is_skewed], *(scale.coordinates for scale in scales)]
    columns = np.unique(np.concatenate(skewed))
    skew = (learn_skew(seen.points, columns, effective_size),) if len(columns) else ()
    seen = seen.beneath(*skew)

    maps = Conditional(*whitening(seen, _held_out(seen), drivers, layout.groups()))
    if not len(drivers):
        return Lesson(LearnedLayer(drivers, centring, skew, *maps, ()), Linear(np.eye(0)))
    beneath = pulled_back([*fixed, *centring, *skew], density)
    maps, inner = _followed(beneath, maps, seen.at_most(rows // 2), len(drivers), rng)
    bend = _bend(inner, len(drivers), maps.low_rank.directions)
    pulls = inner.beneath(*bend).gradients[:, : len(drivers)]
    pulls -= pulls.mean(axis=0)
    balance = Linear(power(pulls.T @ pulls / len(pulls), _BALANCE))
    return Lesson(LearnedLayer(drivers, centring, skew, *maps, bend), balance)


def _bend(inner: Scored, drivers: int, directions: Array) -> tuple[Bend, ...]:
    """One, if it helps the slowest driver in chains that it was not learned from."""
    stiffness, is_held_out = inner.gradients[:, :drivers].var(axis=0), _held_out(inner)
    if stiffness.max() <= _SLOW or not len(directions):
        return ()
    slowest, test = np.argsort(-stiffness)[:_MOST_BENDING], inner.rows(is_held_out)
    trial = test.beneath(learn_bend(inner.rows(~is_held_out), slowest, directions))
    before, after = (each.gradients[:, :drivers].var(axis=0).max() for each in (test, trial))
    return (learn_bend(inner, slowest, directions),) if after < before else ()


def _held_out(seen: Scored) -> AnyArray:
    return np.arange(len(seen.points)) < _HELD_OUT * len(seen.points)


def _followed(
    density: Density, maps: Conditional, seen: Scored, drivers: int, rng: np.random.Generator
) -> tuple[Conditional, Scored]:
    """After those of Newton's steps that gain, and with the draws as they are beneath the maps."""
    inner = seen.beneath(*maps)
    for _ in range(_NEWTON_STEPS):
        stiffness = inner.gradients[:, :drivers].var(axis=0)
        if not len(slow := np.flatnonzero(stiffness > _SLOW)):
            break
        proposed = following(density, maps, inner, slow, rng)
        trial = seen.beneath(*proposed)
        if not np.log(trial.gradients[:, :drivers].var(axis=0) / stiffness).sum() < 0:
            break
        maps, inner = proposed, trial
    return maps, inner
