"""Chains from a fit: in each of its modes, and from beyond where it ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.masses import Mode, weighed
from stanvi.diagnose.modes.search import explore_around
from stanvi.diagnose.quantities import Quantities
from stanvi.diagnose.ridges import follow_ridges
from stanvi.diagnose.scene import Scene
from stanvi.diagnose.tails import Tail, bulk_of, missed_tails, tail_error
from stanvi.diagnose.verdict import GOOD
from stanvi.family.maps.warp import Warp
from stanvi.family.member import Member
from stanvi.family.mixture import Mixture
from stanvi.refine.chains import Chains, Goal, Sampler
from stanvi.refine.pooling import log_mass, pooled, share_of
from stanvi.results.records import FitRecord
from stanvi.support.progress import Forecast

_NEAR = 1.0  # a fit's estimated error, within which its own map is worth its cost
_REACH = 5.0  # in the fit's sds, beyond which chains under that map seldom go


class Sampled(NamedTuple):
    """What the chains, and the checks around them, have found."""

    chains: Chains | None
    modes: tuple[Mode, ...]
    unweighed: int  # further modes
    tails: list[Tail]  # that the fit misses, and so that the chains must reach


class EarlierDraws(NamedTuple):
    """Exact draws from which new chains can learn their maps, and begin."""

    points: Array
    effective_size: float


class ChainRung(NamedTuple):
    """The chains of `sample`, with all that they are given."""

    scene: Scene
    fit: FitRecord
    quantities: Quantities
    report: Callable[[int, Forecast | None], None]

    def run(self, goal: Goal, earlier: EarlierDraws | None) -> Sampled:
        """Returns chains that reach the goal if they can. Those of several modes begin afresh."""
        scene, fit = self.scene, self.fit
        if isinstance(fit.member, Mixture):
            return self._in_each_mode(fit.member, goal)
        with self._kept_to(fit.member, next(iter(fit.modes), None)) as tails:
            chains = self._sampled(fit.member, goal, tails, earlier)
        # A saved fit has lost the starts by which it counted its modes.
        is_open = not fit.diagnostics.converged and (fit.starts or fit.diagnostics.modes == 1)
        if chains and is_open and not scene.target.expiry:
            modes, unweighed = explore_around(scene, chains.points, fit.member, fit.starts)
            return Sampled(chains, modes, unweighed, tails)
        return Sampled(chains, fit.modes, fit.unweighed, tails)

    def _in_each_mode(self, mixture: Mixture, goal: Goal) -> Sampled:
        scene, fit = self.scene, self.fit
        each, estimates, every_tail = list[Chains](), [], list[Tail]()
        for member, mode in zip(mixture.members, fit.modes, strict=True):
            with self._kept_to(member, mode) as tails:
                chains = self._sampled(member, share_of(goal, mode.mass), tails, None)
            if chains is None:
                return Sampled(None, fit.modes, fit.unweighed, [])
            each.append(chains)
            estimates.append(log_mass(scene, member, mode, chains))
            every_tail += [tail._replace(masses=mode.mass * tail.masses) for tail in tails]
        modes = weighed(fit.modes, estimates)
        heaviest_first = tuple(sorted(modes, key=lambda mode: -mode.mass))
        return Sampled(pooled(each, modes, scene.rng), heaviest_first, fit.unweighed, every_tail)

    @contextmanager
    def _kept_to(self, member: Member, mode: Mode | None) -> Iterator[list[Tail]]:
        """This context confines the target to a mode, and yields the tails that `member` misses."""
        scene, found = self.scene, self.fit.diagnostics
        with scene.target.confined(mode.cell if mode else None):
            spent = found.gradient_evaluations
            ridges = follow_ridges(scene, member, spent) if found.converged else []
            yield missed_tails(scene, member, self.quantities, ridges)

    def _sampled(
        self, member: Member, goal: Goal, tails: list[Tail], earlier: EarlierDraws | None
    ) -> Chains | None:
        scene, quantities = self.scene, self.quantities
        maps = (each.unflattened() if isinstance(each, Warp) else each for each in member.maps)
        member = member._replace(maps=tuple(maps))
        is_near, target = self.fit.diagnostics.estimated_error < _NEAR, scene.target
        fixed = member.fixed if is_near and member.gaussian_layer else ()
        before = target.gradient_evaluations
        tails = [tail for tail in tails if tail.distance > _REACH]
        if tails and tail_error(tails, bulk_of(scene, member, quantities))[0] <= GOOD:
            tails = []
        # Chains learn the skew of constrained coordinates, and one with a long tail needs that too.
        is_skewed = scene.layout.is_constrained.copy()
        is_skewed[[tail.coordinate for tail in tails]] = True
        layout = scene.layout._replace(is_constrained=is_skewed)
        sampler = Sampler(
            target,
            fixed,
            layout,
            scene.parameters,
            quantities,
            goal,
            self.report,
            scene.rng,
            before,
        )
        if earlier and (chains := sampler.from_draws(*earlier)):
            return chains
        if not tails:
            return sampler.from_fit(member, is_near)
        outposts = np.vstack([tail.points for tail in tails]), np.hstack([t.masses for t in tails])
        return sampler.from_fit(member, is_near, outposts)
