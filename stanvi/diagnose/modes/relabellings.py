"""The group of relabellings and sign flips that leave a posterior as it is.

A search meets only a few of a mixture's K! copies. So moves are tried on the density itself, and a
mode's copies are counted as the size of their group over that of the part which keeps it in place.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, combinations

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.diagnose.modes import moves
from stanvi.diagnose.modes.permutations import Group
from stanvi.diagnose.modes.symmetry import SAME_LOG_DENSITY, nearest
from stanvi.diagnose.modes.valleys import FAR, FRACTIONS, dips
from stanvi.diagnose.scene import Scene
from stanvi.support.arrays import TINY

_TESTED_DRAWS = 8  # a move that only nearly holds won't match at so many by chance
_NEIGHBOURS = 2  # labels further apart are swapped only along axes where some as near can be
_SAME_VALUE = 0.01  # relative; as nearly as two climbs reach their summits
_PROMISING = 16.0  # a fall in log density, from which a climb may still reach a mode that matters


class Relabellings:
    def __init__(self, scene: Scene, draws: Array) -> None:
        """It tries the moves that the variables' shapes suggest, at these draws of one mode."""
        self._scene, self._group = scene, Group()
        values, mirrored = np.hsplit(self._values(draws[:_TESTED_DRAWS]), 2)
        self._count, self._is_signed = values.shape[1], (values == -mirrored).all(axis=0)
        self._is_share = np.asarray(np.isclose(values + mirrored, 1).all(axis=0))
        self._axes = moves.axes_of(list(map(scene.label, range(self._count))))
        log_densities = scene.target.log_density(draws[: 4 * _TESTED_DRAWS])
        tested = np.flatnonzero(np.isfinite(log_densities))[:_TESTED_DRAWS]
        self._tested, self._log_densities = self._values(draws[tested]), log_densities[tested]
        self._try_swaps(place := self._place(draws))
        for flip in moves.flips(self._axes, self._is_signed):
            if _is_apart(place[:, flip], place):
                self._admit(flip)

    def learn(self, summits: Array) -> bool | None:
        """Whether the move from one summit to the other leaves the density as it is. If so, the
        group gains it. None if no move takes the one to the other."""
        before, after = self._values(summits)
        sources = np.arange(self._count)
        moved = sources[~np.isclose(before, after, rtol=_SAME_VALUE)[: self._count]]
        if not len(moved):
            return None
        offered = np.append(moved, moved + self._count)
        sources[moved] = offered[nearest(after[moved], before[offered])]
        move = moves.move_from(sources)
        is_match = np.allclose(before[sources], after[: self._count], rtol=_SAME_VALUE)
        return self._admit(move) if is_match and len(set(move)) == len(move) else None

    def copies(self, draws: Array) -> int:
        """The number of copies of the mode that has these draws, with itself counted."""
        place, group = self._place(draws), self._group
        products = (move[other] for move in group.conjugates for other in group.generators)
        keeping = (
            m for m in chain(group.conjugates, products) if not _is_apart(place[:, m], place)
        )
        return group.size // Group(keeping).size

    def neighbours(self, draws: Array) -> list[Array]:
        """The draws of each copy of their mode that one move leads to."""
        values, place = self._values(draws), self._place(draws)
        apart = [move for move in self._group.conjugates if _is_apart(place[:, move], place)]
        images = [self._points(values[:, move]) for move in apart]
        return [image for image in images if image is not None]

    def are_copies(self, draws: Array, others: Array) -> bool:
        """Whether moves that each bring the first mode nearer take it all the way to the other."""
        place, goal = self._place(draws), self._place(others)
        while _is_apart(place, goal):
            steps = [place, *(place[:, move] for move in self._group.conjugates)]
            distances = [np.linalg.norm((step[0] - goal[0]) / goal[1]) for step in steps]
            if not (best := int(np.argmin(distances))):
                return False
            place = steps[best]
        return self._group.size > 1

    def near_copies(self, draws: Array) -> Array:
        """The points beyond a valley to which a swap takes this mode, where the density is only
        nearly the same. Components whose priors differ have modes there."""
        target, place = self._scene.target, self._place(draws)
        center = np.median(draws, axis=0)
        values, (height,) = self._values(center[None]), target.log_density(center[None])
        best: dict[tuple[int, int, int], tuple[float, Array]] = {}  # for each pair of labels
        for axes in moves.label_sets(self._axes, self._is_share):
            for pair in _pairs(axes[0].length, near=True):
                move, labels = moves.swap(axes, *pair, self._count), (axes[0].length, *pair)
                is_new = _is_apart(place[:, move], place) and not target.expiry
                if not is_new or (image := self._points(values[:, move])) is None:
                    continue
                fall = height - target.log_density(image)[0]
                if fall < (best[labels][0] if labels in best else _PROMISING):
                    best[labels] = fall, image[0]
        images = [image for fall, image in best.values() if abs(fall) > SAME_LOG_DENSITY]
        return np.array(
            [p for p in images if dips(target.log_density(center + FRACTIONS * (p - center)))]
        ).reshape(-1, len(center))

    def _try_swaps(self, place: Array) -> None:
        for axes in moves.label_sets(self._axes, self._is_share):
            length = axes[0].length
            near = (moves.swap(axes, *pair, self._count) for pair in _pairs(length, near=True))
            if any(_is_apart(place[:, move], place) and self._holds(move) for move in near):
                for pair in _pairs(length, near=False):
                    self._admit(moves.swap(axes, *pair, self._count))

    def _admit(self, move: AnyArray) -> bool:
        """Whether it is in the group, which gains it if it holds."""
        if not self._group.has(move) and self._holds(move):
            self._group.add(move)
        return self._group.has(move)

    def _holds(self, move: AnyArray) -> bool:
        """Whether it leaves the density as it is. Most fail at the first draw."""
        target = self._scene.target
        for values, before in zip(self._tested, self._log_densities, strict=True):
            if target.expiry or (image := self._points(values[None, move])) is None:
                return False
            if not abs(target.log_density(image)[0] - before) < SAME_LOG_DENSITY:
                return False
        return len(self._tested) > 0

    def _values(self, points: Array) -> Array:
        """The declared parameters, and then their mirror images."""
        return np.hstack([self._scene.parameters(points), self._scene.parameters(-points)])

    def _points(self, values: Array) -> Array | None:
        """The points that have these values; None if they break a constraint, such as an order."""
        with suppress(RuntimeError):
            return self._scene.points_of(values[:, : self._count])
        return None

    def _place(self, draws: Array) -> Array:
        """The medians of a mode's values, and a row of their spreads."""
        low, middle, high = np.quantile(self._values(draws), [0.16, 0.5, 0.84], axis=0)
        return np.array([middle, np.fmax((high - low) / 2, TINY)])


def _pairs(length: int, near: bool) -> Iterator[tuple[int, int]]:
    return ((i, j) for i, j in combinations(range(length), 2) if not near or j - i <= _NEIGHBOURS)


def _is_apart(place: Array, other: Array) -> bool:
    """Whether two modes lie apart. Gaps under an sd, which may be noise, don't add up."""
    gaps = np.abs(place[0] - other[0]) / ((place[1] + other[1]) / 2)
    gaps = gaps[: len(gaps) // 2]
    return bool(np.linalg.norm(gaps[gaps > 1]) > FAR)
