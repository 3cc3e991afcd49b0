"""The fitted distribution as users see it."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from stanvi._typing import Array
from stanvi.errors import StanVIError, whole_number
from stanvi.family.mixture import Distribution, Mixture, members_of
from stanvi.family.parameter_density import marginal_log_density
from stanvi.support.memory import check_memory
from stanvi.support.seeds import generator_for


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """A normalised distribution over the model's unconstrained parameters."""

    _member: Distribution

    @property
    def dimension(self) -> int:
        return self._member.dimension

    @property
    def num_parameters(self) -> int:
        """How many free variational parameters there are."""
        return self._member.num_parameters

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> Array:
        """Independent draws, with shape (size, dimension)."""
        size = whole_number("size", size, 0)
        rng = seed if isinstance(seed, np.random.Generator) else generator_for(seed)
        what = f"{size:,} draws of {self.dimension:,} values"
        check_memory(8 * size * self.dimension, what, "Draw them in parts.")
        theta, filled = np.empty((size, self.dimension)), 0
        for chunk, _ in self._member.chunks(size, rng):
            theta[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return theta

    def log_density(self, theta: npt.ArrayLike) -> Array:
        """At one point, or at each of an array of them along its last axis."""
        points = np.asarray(theta, dtype=float)
        if points.shape[-1:] != (self.dimension,):
            raise StanVIError(
                f"points need {self.dimension} values along their last axis; "
                f"these have shape {points.shape}"
            )
        rows = points.reshape(-1, self.dimension)
        result = np.empty(len(rows))
        for start in range(0, len(rows), self._member.chunk_rows):
            chunk = rows[start : start + self._member.chunk_rows]
            result[start : start + len(chunk)] = self._member.log_density(chunk)
        result[np.isnan(result) & ~np.isnan(rows).any(axis=1)] = -np.inf  # too far out to compute
        return result.reshape(points.shape[:-1])[()]

    def marginal_log_density(self, index: int, values: npt.ArrayLike) -> Array:
        """Of unconstrained parameter `index`, counted from 0.

        It is exact for the paper's family. Under a layer it is the density given the drivers,
        averaged over some thousand fixed draws of them. Under a learned layer it is a kernel
        estimate.
        """
        index = whole_number("index", index, 0, self.dimension - 1)
        points = np.asarray(values, dtype=float)
        each = [marginal_log_density(m, index, points.ravel()) for m in members_of(self._member)]
        found = self._member.combined(each) if isinstance(self._member, Mixture) else each[0]
        return found.reshape(points.shape)[()]

    def __repr__(self) -> str:
        return f"<Approximation: {self.dimension} dimensions, {self.num_parameters} parameters>"
