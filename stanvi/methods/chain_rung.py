"""Chains from a fit: in each of its modes, and from beyond where it ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from stanvi.diagnose.modes.masses import Mode, weighed
from stanvi.diagnose.modes.search import explore_around
from stanvi.diagnose.ridges import follow_ridges
from stanvi.diagnose.scene import Scene
from stanvi.diagnose.tails import Tail, missed_tails, tail_error
from stanvi.diagnose.verdict import GOOD
from stanvi.family.member import Member
from stanvi.family.mixture import Mixture, members_of
from stanvi.refine.chains import Chains, Goal, Sampler
from stanvi.refine.continuing import continued
from stanvi.refine.pooling import log_mass, pooled, share_of
from stanvi.results.records import FitRecord
from stanvi.support.progress import Forecast

_NEAR = 1.0  # a fit's estimated error, within which its own map is worth its cost
_REACH = 5.0  # in the fit's sds, beyond which chains under that map seldom go
_Report = Callable[[int, Forecast | None], None]


class Sampled(NamedTuple):
    """What the chains, and the checks around them, have found."""

    chains: Chains | None
    modes: tuple[Mode, ...]
    unweighed: int  # further modes
    tails: list[Tail]  # that the fit misses, and so that the chains must reach


def keeps_layer(fit: FitRecord) -> bool:
    layer = members_of(fit.member)[0].gaussian_layer
    return fit.diagnostics.estimated_error < _NEAR and layer is not None


def run_chains(
    scene: Scene, fit: FitRecord, goal: Goal, report: _Report, earlier: Chains | None
) -> Sampled:
    """`earlier` chains are run on, unless they are pooled from several modes."""
    if isinstance(fit.member, Mixture):
        return _in_each_mode(scene, fit, fit.member, goal, report)
    with _kept_to(scene, fit, fit.member, next(iter(fit.modes), None)) as tails:
        chains = _sampled(scene, fit, fit.member, goal, report, tails, earlier)
    # A saved fit has lost the starts by which it counted its modes.
    is_open = not fit.diagnostics.converged and (fit.starts or fit.diagnostics.modes == 1)
    if chains and is_open and not scene.target.expiry:
        return Sampled(chains, *explore_around(scene, chains.points, fit.member, fit.starts), tails)
    return Sampled(chains, fit.modes, fit.unweighed, tails)


def _in_each_mode(
    scene: Scene, fit: FitRecord, mixture: Mixture, goal: Goal, report: _Report
) -> Sampled:
    each, estimates, every_tail = list[Chains](), [], list[Tail]()
    for member, mode in zip(mixture.members, fit.modes, strict=True):
        with _kept_to(scene, fit, member, mode) as tails:
            chains = _sampled(scene, fit, member, share_of(goal, mode.mass), report, tails)
        if chains is None:
            return Sampled(None, fit.modes, fit.unweighed, [])
        each.append(chains)
        estimates.append(log_mass(scene, member, mode, chains))
        every_tail += [tail._replace(masses=mode.mass * tail.masses) for tail in tails]
    modes = weighed(fit.modes, estimates)
    heaviest_first = tuple(sorted(modes, key=lambda mode: -mode.mass))
    return Sampled(pooled(each, modes, scene.rng), heaviest_first, fit.unweighed, every_tail)


@contextmanager
def _kept_to(
    scene: Scene, fit: FitRecord, member: Member, mode: Mode | None
) -> Iterator[list[Tail]]:
    """The target is confined to the mode, in which the member misses these tails."""
    found = fit.diagnostics
    with scene.target.confined(mode.cell if mode else None):
        ridges = follow_ridges(scene, member, found.gradient_evaluations) if found.converged else []
        yield missed_tails(scene, member, ridges)


def _sampled(
    scene: Scene,
    fit: FitRecord,
    member: Member,
    goal: Goal,
    report: _Report,
    tails: list[Tail],
    earlier: Chains | None = None,
) -> Chains | None:
    is_near, target = fit.diagnostics.estimated_error < _NEAR, scene.target
    fixed = member.fixed if is_near and member.gaussian_layer else ()
    before = target.gradient_evaluations
    tails = [tail for tail in tails if tail.distance > _REACH]
    if tails and tail_error(tails, scene.parameters(scene.few_draws(member)))[0] <= GOOD:
        tails = []
    # Chains learn the skew of constrained coordinates, and one with a long tail needs that too.
    is_skewed = scene.layout.is_constrained.copy()
    is_skewed[[tail.coordinate for tail in tails]] = True
    layout = scene.layout._replace(is_constrained=is_skewed)
    sampler = Sampler(target, fixed, layout, scene.parameters, goal, report, scene.rng, before)
    if earlier:
        return continued(sampler, earlier)
    if not tails:
        return sampler.from_fit(member, is_near)
    outposts = np.vstack([tail.points for tail in tails]), np.hstack([t.masses for t in tails])
    return sampler.from_fit(member, is_near, outposts)
