"""What the sizes and shapes of the variables say of a posterior. Their names say nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray

MOST_DRIVERS = 40
_MOST_EFFECTS = 8  # in a group


class Layout(NamedTuple):
    variables: Sequence[AnyArray]  # the coordinates of each; as a matrix, if it has two indices
    is_constrained: AnyArray

    def sizes(self) -> AnyArray:
        """For each coordinate, that of its variable."""
        sizes = np.ones(len(self.is_constrained), dtype=int)
        for variable in self.variables:
            sizes[variable] = variable.size
        return sizes

    def groups(self) -> list[AnyArray]:
        """The coordinates, by effect and group, of each variable with a short and a long side,
        and of long vectors that are of one length."""
        tables = [v if len(v) < v.shape[1] else v.T for v in self.variables if v.ndim == 2]
        long = [v for v in self.variables if v.ndim == 1 and len(v) > MOST_DRIVERS]
        tables += [np.array([v for v in long if len(v) == n]) for n in sorted({*map(len, long)})]
        return [t for t in tables if 1 < len(t) <= min(_MOST_EFFECTS, t.shape[1] / 2)]

    def hyperparameters(
        self, most: int = MOST_DRIVERS, is_effect: AnyArray | bool = False
    ) -> AnyArray:
        """They are few, so these are the smallest variables' coordinates, but for known effects."""
        is_free = ~np.broadcast_to(is_effect, self.is_constrained.shape)
        for table in self.groups():
            is_free[table] = False
        chosen = np.zeros(0, dtype=int)
        for variable in sorted(self.variables, key=np.size)[:-1]:
            if len(more := np.append(chosen, variable[is_free[variable]])) <= most:
                chosen = more
        return np.sort(chosen)
