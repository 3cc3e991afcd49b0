"""A fit whose layer is learned from a short pilot run of chains, where none could be measured."""

from dataclasses import replace

import numpy as np

from stanvi.diagnose.quantities import Quantities
from stanvi.diagnose.scene import Scene
from stanvi.family.member import Member
from stanvi.optimize.anchored import Pilot, fitted_beneath
from stanvi.optimize.settings import Outcome, Settings
from stanvi.refine.chains import GRADIENTS_A_DRAW, Goal, Sampler
from stanvi.refine.health import R_HAT
from stanvi.results.measures import worst_error

_EFFECTIVE_SIZE, _LENGTH = 150, 80  # the second is of each chain, after thinning
_NOISE = 0.3  # a worst error that so few draws can show by chance


def piloted(
    scene: Scene, rough: Outcome, settings: Settings, quantities: Quantities
) -> Outcome | None:
    """From a fit that has handed over. None if the chains fall short too."""
    target, before = scene.target, scene.target.gradient_evaluations
    goal = Goal(_LENGTH, _EFFECTIVE_SIZE, GRADIENTS_A_DRAW * _EFFECTIVE_SIZE, True, R_HAT[1])

    def report(*_: object) -> None:
        settings.report(len(rough.trace), rough.trace[-1])

    sampler = Sampler(
        target, (), scene.layout, scene.parameters, quantities, goal, report, scene.rng, before
    )
    chains = sampler.from_fit(rough.member, is_near=False)
    size = chains.health.effective_size if chains else 0
    target.note(f"Ran pilot chains, to an effective size of {size:,.0f}")
    if target.expiry:
        return replace(rough, ending=target.expiry)
    if not (chains and chains.health.is_good(_EFFECTIVE_SIZE, goal.r_hat)):
        return None
    try:
        layer = sampler.lesson(sampler.scored(chains.points), chains.points[:1], size).layer
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(layer.inverse(chains.points[:1])).all():
        return None
    target.note("Learned a layer from their draws")

    of_pilot = quantities.values(chains.points, chains.parameters)

    def error_of(member: Member) -> float:
        points = np.vstack([theta for theta, _ in member.chunks(len(chains.points), scene.rng)])
        return worst_error(quantities.values(points, scene.parameters(points)), of_pilot)

    return fitted_beneath(target, layer, Pilot(error_of, _NOISE), rough, settings, scene.rng)
