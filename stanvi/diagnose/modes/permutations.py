"""The group that some permutations generate, held by Sims's method (Knuth 1991)."""

from collections.abc import Iterable

import numpy as np

from stanvi._typing import AnyArray

_MOST_CONJUGATES = 1000  # which hold every swap and signed swap of 30 labels


class Group:
    """It is held as the orbit of one point and the subgroup that leaves that point in place, so its
    members are never listed."""

    def __init__(self, permutations: Iterable[AnyArray] = ()) -> None:
        self._point, self.generators = 0, list[AnyArray]()
        self._reaching: dict[int, AnyArray] = {}  # a member that takes the point to each other
        self._subgroup: Group | None = None
        self._conjugates: list[AnyArray] | None = []
        for permutation in permutations:
            self.add(permutation)

    @property
    def conjugates(self) -> list[AnyArray]:
        """The generators with their labels permuted by the group: from one swap, all the others."""
        if self._conjugates is None:
            self._conjugates = found = list(self.generators)
            seen = {member.tobytes() for member in found}
            for member in found:
                for generator in self.generators:
                    conjugate = generator[member][np.argsort(generator)]
                    if conjugate.tobytes() not in seen and len(found) < _MOST_CONJUGATES:
                        seen.add(conjugate.tobytes())
                        found.append(conjugate)
        return self._conjugates

    @property
    def size(self) -> int:
        return len(self._reaching) * self._subgroup.size if self._subgroup else 1

    def has(self, permutation: AnyArray) -> bool:
        if self._subgroup is None:
            return bool((permutation == np.arange(len(permutation))).all())
        known = self._reaching.get(int(permutation[self._point]))
        return known is not None and self._subgroup.has(np.argsort(known)[permutation])

    def add(self, permutation: AnyArray) -> None:
        if self.has(permutation):
            return
        if self._subgroup is None:
            identity = np.arange(len(permutation))
            self._point = int((permutation != identity).argmax())
            self._reaching, self._subgroup = {self._point: identity}, Group()
        self.generators.append(permutation)
        self._conjugates = None
        waiting = [permutation[known] for known in self._reaching.values()]
        while waiting:
            product = waiting.pop()
            if (end := int(product[self._point])) in self._reaching:
                self._subgroup.add(np.argsort(self._reaching[end])[product])
            else:
                self._reaching[end] = product
                waiting += [generator[product] for generator in self.generators]
