"""A term's T(u): which coordinates form blocks, and each driver's curve."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import BASIS_SIZE, KNOTS, MIDDLE
from stanvi.family.maps.curvature.scales import Scales
from stanvi.family.maps.curvature.term import Blocks
from stanvi.linalg.cholesky import summing
from stanvi.linalg.hessians import Expansion
from stanvi.optimize.curvature.reading.axes import Axis
from stanvi.optimize.curvature.reading.budgets import find_budgets
from stanvi.optimize.curvature.reading.effect import Effect
from stanvi.optimize.curvature.reading.tables import block_table, log_table

_SMALL_BLOCK, _LARGEST_BLOCK = 4, 400
# A hash for each row; a change of slope that is more than rounding.
_LARGEST_KEY, _BENT = 2**40, 1e-3


class Scaling(NamedTuple):
    scales: Scales
    blocks: tuple[Blocks, ...]
    rates: Array  # of the drivers that act on blocks as scales do
    tabulated: list[int]  # the drivers that T doesn't explain, or only roughly
    rough: list[int]  # the latter

    @property
    def is_additive(self) -> bool:
        """Unless two drivers bend one log scale, as where a slab caps a product of scales. A sum of
        curves then holds only near the centre."""
        tables = self.scales.tables[:, :-1]
        slopes = np.diff(tables, axis=1) / np.diff(KNOTS)[:, None]
        bent = np.ptp(slopes[:, MIDDLE - 3 : MIDDLE + 3], axis=1) > _BENT
        return bool(bent.sum(axis=0).max() < 2)

    def closed(self, pattern: Any) -> Any:
        """With every entry that mixing the blocks can fill."""
        leader = np.arange(pattern.shape[0])
        for blocks in self.blocks:
            leader[blocks.members] = blocks.members[0]
        together = summing(leader, len(leader)).astype(bool)
        return together.T @ (together @ pattern @ together.T) @ together if self.blocks else pattern


def read_scaling(axes: list[Axis], rest: Expansion, on_data: bool) -> Scaling:
    """Of the data's term or the prior's. `rest` is the other one."""
    size, places = len(rest.gradient), [k for k, a in enumerate(axes) if a.acts_on_data == on_data]
    effects = {place: Effect(axes[place], rest) for place in places}
    labels, rough = _find_blocks(effects, size)
    mixers = [p for p in places if p in rough or not effects[p].account(labels, []).gradient]
    kinds = _kinds(labels, {place: axes[place].touched for place in mixers})

    def mixes_exactly(place: int) -> bool:
        own = [members for members, drivers in kinds if place in drivers]
        return place not in rough and bool(own) and effects[place].account(labels, own).gradient

    tabulated = [place for place in mixers if not mixes_exactly(place)]
    logs, rates = np.zeros((len(axes), BASIS_SIZE, size + 1)), np.zeros(len(axes))
    alone = np.bincount(labels)[labels] == 1
    for place in set(places) - set(tabulated):
        read = partial(effects[place].logs, labels=labels, kept=alone | (place not in mixers))
        logs[place] = log_table(read, axes[place])
    blocks = []
    for members, drivers in kinds:
        tables = {}
        for place in (p for p in drivers if p not in tabulated or p in rough):
            read = partial(effects[place].factor, members=members, rough=place in rough)
            tables[place], rates[place] = block_table(read, axes[place], rates[place])
        # Scales act last, as in diag(τ)·L, and the rest in the order of their declaration. A
        # prior's T is the inverse of such a product.
        order = sorted(tables, key=lambda p: (not rates[p], axes[p].index), reverse=not on_data)
        if order:
            blocks.append(Blocks(members, np.array(order), np.array([tables[p] for p in order])))
    return Scaling(Scales(logs, find_budgets(logs)), tuple(blocks), rates, tabulated, sorted(rough))


def is_rough(axes: list[Axis], prior: Expansion) -> bool:
    """Whether the data's scaling would be, which takes far less than reading it."""
    effects = {k: Effect(axis, prior) for k, axis in enumerate(axes) if axis.acts_on_data}
    return bool(_find_blocks(effects, len(prior.gradient))[1])


def _find_blocks(effects: dict[int, Effect], size: int) -> tuple[AnyArray, set[int]]:
    """A label for each coordinate, and the rough mixers.

    A block's members have the same neighbours as each other.
    """
    index, rough = np.arange(size), set[int]()
    leaders, followers = [index], [index]
    for place, effect in effects.items():
        if effect.account(index, []).gradient:
            continue
        labels = _twins(effect.axis.hessians.pattern, effect.axis.touched)
        if not (kinds := [members for members, _ in _kinds(labels, {})]):
            continue
        single = all(members.shape[1] == 1 and len(members) > _SMALL_BLOCK for members in kinds)
        if effect.account(labels, kinds).gradient:
            if single and not all(map(effect.is_exact_throughout, kinds)):
                rough.add(place)
        elif single and effect.axis.makes_saddle and effect.account(labels, kinds, True).curvature:
            rough.add(place)
        else:
            continue
        leaders += [np.broadcast_to(members[0], members.shape).ravel() for members in kinds]
        followers += [members.ravel() for members in kinds]
    pairs = np.concatenate(leaders), np.concatenate(followers)
    return connected_components(sparse.csr_array((np.ones(len(pairs[0])), pairs)))[1], rough


def _twins(pattern: Any, among: AnyArray) -> AnyArray:
    keys = np.random.default_rng(0).integers(1, _LARGEST_KEY, len(among)) * among
    sums = np.where(among, pattern.astype(np.int64) @ keys, -np.arange(len(among)))
    return np.unique(sums, return_inverse=True)[1]


def _kinds(
    labels: AnyArray, touched: dict[int, AnyArray]
) -> list[tuple[AnyArray, tuple[int, ...]]]:
    """The members of the blocks that have one size and the same drivers, with those drivers."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts, kinds = np.cumsum(sizes) - sizes, defaultdict(list)
    reach = {place: np.bincount(labels, mask) > 0 for place, mask in touched.items()}
    for label in np.flatnonzero((sizes > 1) & (sizes <= _LARGEST_BLOCK)):
        places = tuple(place for place, reached in reach.items() if reached[label])
        kinds[sizes[label], places].append(order[starts[label] : starts[label] + sizes[label]])
    return [(np.array(members).T, places) for (_, places), members in kinds.items()]
