"""The modes that are known so far, and where each new start belongs among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stanvi._typing import Array
from stanvi.diagnose.modes.cells import Cell, cell_of
from stanvi.diagnose.modes.relabellings import Relabellings
from stanvi.diagnose.modes.symmetry import Symmetry, symmetry_between
from stanvi.diagnose.modes.valleys import is_divided
from stanvi.diagnose.scene import Scene
from stanvi.optimize.settings import Start

NEGLIGIBLE = 8.0  # in log mass; even 1 part in 1,000 moves a mean, if it lies far enough away


def slack_of(start: Start) -> float:
    """How far its log mass may be above its ELBO: with independent coordinates, further as the
    dimension grows."""
    return 0.0 if start.root is not None else float(np.sqrt(len(start.scale))) / 2


@dataclass(eq=False)
class Basin:
    """A mode, as some draws from it show it, be they a start's, a fit's or those of chains."""

    draws: Array
    start: Start | None = None  # from which it was reached
    drivers: Sequence[int] = ()
    copies: list["Basin"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.center, self.spread = np.median(self.draws, axis=0), self.draws.std(axis=0)

    def as_start(self) -> Start:
        return Start(self.center, self.spread, -np.inf)


class Atlas:
    """It lists the distinct solutions, and each holds its relabelled or sign-flipped copies."""

    def __init__(self, scene: Scene, first: Basin, others: Sequence[Start]) -> None:
        self._scene, self._target = scene, scene.target
        self._basins = [first]
        self._symmetries = list[Symmetry]()  # that were found, and are not among the relabellings
        self.starts = [first.start] if first.start else []
        self.add(others)

    @property
    def is_single(self) -> bool:
        return len(self._basins) == 1 and not self._basins[0].copies

    def add(self, starts: Sequence[Start]) -> None:
        """Each counts if it has mass, and a valley divides it from all that are known."""
        self.starts += starts
        for start in sorted(starts, key=lambda start: -start.elbo):
            if self._matters(start) and self._is_new(start, self._basins):
                normals = self._scene.rng.standard_normal((self._scene.few, len(start.scale)))
                draws = normals if start.root is None else normals @ start.root.T
                self.place(Basin(start.location + start.scale * draws, start))

    def place(self, basin: Basin) -> None:
        """Of one that is known to be apart from the rest."""
        if not self._is_copy(basin, self._basins):
            self._basins.append(basin)

    def relabel(self, basin: Basin) -> Array:
        """Files the copies that are next to a fitted mode, and returns points that may lead to
        modes which are nearly copies. Nothing is tried until a second mode has been seen."""
        if self.is_single:
            return basin.draws[:0]
        for image in map(Basin, self._relabellings.neighbours(basin.draws)):
            # Only an exact image puts the plane between the two where the symmetry has it.
            others = [copy for copy in basin.copies if not image.as_start().is_near(copy.center)]
            basin.copies = [*others, image]
        return self._relabellings.near_copies(basin.draws)

    def waiting(self, fitted: Sequence[Basin]) -> list[Basin]:
        """The others that still matter, with the likeliest first."""
        starts = {b: b.start for b in self._basins if b.start and b not in fitted}
        found = [basin for basin, start in starts.items() if self._matters(start)]
        return sorted(found, key=lambda basin: -starts[basin].elbo)

    def nearest_copy(self, basin: Basin, home: Basin) -> Basin:
        """It takes the basin's place, so that the modes that are kept are labelled alike."""
        each = [basin, *basin.copies]
        nearest = min(
            each, key=lambda own: np.linalg.norm((own.center - home.center) / home.spread)
        )
        basin.copies, nearest.copies = [], [own for own in each if own is not nearest]
        self._basins[self._basins.index(basin)] = nearest
        return nearest

    def replace(self, rough: Basin, fitted: Basin | None, among: Sequence[Basin]) -> bool:
        """False if there is no such mode after all, or it is a copy of one `among` these."""
        self._basins.remove(rough)
        if fitted is None or self._is_copy(fitted, among):
            return False
        fitted.copies = [c for c in rough.copies if self._is_new(c.as_start(), [fitted])]
        self._basins.append(fitted)
        return True

    def copies(self, basin: Basin) -> int:
        """With itself. Of a symmetry that is no relabelling, only those that were found count, but
        modes that every such symmetry moves have equally many."""
        counted = 1 if self.is_single else self._relabellings.copies(basin.draws)
        if counted > 1 and not self._symmetries:
            return counted
        stays = [s.leaves_alone(basin.center, basin.spread) for s in self._symmetries]
        alike = self._basins if stays and not any(stays) else [basin]
        return max(counted, 1 + max(len(other.copies) for other in alike))

    def cell(self, basin: Basin, among: Sequence[Basin], least_share: float = 0.0) -> Cell:
        others = [own for other in among for own in (other, *other.copies) if own is not basin]
        return cell_of(basin.draws, [other.draws for other in others], least_share)

    @cached_property
    def _relabellings(self) -> Relabellings:
        return Relabellings(self._scene, self._basins[0].draws)

    def _matters(self, start: Start) -> bool:
        best = max((own.elbo for own in self.starts), default=-np.inf)
        return bool(start.elbo >= best - NEGLIGIBLE - slack_of(start))

    def _is_new(self, start: Start, among: Sequence[Basin]) -> bool:
        for basin in (own for other in among for own in (other, *other.copies)):
            places = [basin.center]
            # However far a fit has come from its start, it found a way.
            if basin.start and (np.abs(basin.start.location - basin.center) > basin.spread).any():
                places.append(basin.start.location)
            for place in places:
                if not is_divided(self._target, place, basin.spread, basin.drivers, start):
                    return False
        return True

    def _is_copy(self, basin: Basin, among: Sequence[Basin]) -> bool:
        """It is then filed with its original."""
        for known in among:
            if self._relabellings.are_copies(basin.draws, known.draws):
                known.copies.append(basin)
                return True
            peaks = [
                own.start for own in (known, basin) if own.start and own.start.root is not None
            ]
            if len(peaks) == 2 and abs(peaks[0].elbo - peaks[1].elbo) > NEGLIGIBLE / 2:
                continue
            may_hold = self._scene.layout.is_constrained.copy()
            may_hold[list(known.drivers)] = True
            places, spreads = np.array([[b.center, b.spread] for b in (known, basin)]).swapaxes(
                0, 1
            )
            if found := symmetry_between(self._scene, places, spreads, may_hold):
                if (holds := self._relabellings.learn(found.summits)) is False:
                    continue  # the two are alike by chance
                known.copies.append(basin)
                self._symmetries += [found] * (holds is None)
                return True
        return False
