"""Whether any start sits on a mode that the fit leaves out."""

import numpy as np

from stanvi.family.member import Member
from stanvi.optimize.settings import Start
from stanvi.optimize.target import MeteredTarget

_NEGLIGIBLE = 8.0  # in log mass; even 1 part in 1,000 moves a mean, if it lies far enough away
_FAR = 4.0  # standard deviations
_VALLEY = 2.0  # in log density


def count_modes(
    target: MeteredTarget, member: Member, starts: list[Start], rng: np.random.Generator
) -> int:
    """A mode counts if it has mass, and a valley divides it from the fit and from the others."""
    if len(starts) < 2:
        return 1
    draws = np.vstack([theta for theta, _ in member.chunks(min(100, 4 * member.chunk_rows), rng)])
    found, spread = [np.median(draws, axis=0)], draws.std(axis=0)
    fractions = np.linspace(0, 1, 11)[:, None]
    for start in starts:
        # A start with independent coordinates misjudges its mass more as the dimension grows.
        slack = 0 if start.root is not None else np.sqrt(target.dimension) / 2
        if start.elbo < starts[0].elbo - _NEGLIGIBLE - slack:
            continue
        for known in found:
            if (np.abs(start.location - known) / spread).max() < _FAR:
                break
            line = target.log_density(known + fractions * (start.location - known))
            if line.min() > min(line[0], line[-1]) - _VALLEY:
                break
        else:
            found.append(start.location)
    return len(found)
