"""An earlier fit as the start of one to other data, with its coordinates matched by name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanvi.family.correlations.linked import LinkedCorrelation
from stanvi.family.maps.learned.layer import LearnedLayer
from stanvi.family.member import Member
from stanvi.optimize.warm.earlier import Earlier, weighed
from stanvi.results.records import FitInfo, FitRecord
from stanvi.stan.language.names import indices_of, variable_of
from stanvi.stan.session import session

_MOST_NEW = 0.5  # the share of the coordinates


@dataclass(frozen=True, eq=False)
class Warm:
    """All that a refit takes from a fit. It is small enough to send to a worker."""

    member: Member
    spread: float
    coordinates: Sequence[str]
    info: FitInfo
    is_rough: bool = False

    def matched(self, coordinates: Sequence[str]) -> Earlier | None:
        """None if they have too little in common."""
        place = {name: position for position, name in enumerate(self.coordinates)}
        last = {variable_of(name): name for name in self.coordinates}
        if not set(map(variable_of, coordinates)) <= set(last):
            return None

        def source(name: str) -> int:
            """A new element is most like the last one along the axes that have grown."""
            end = last[variable_of(name)]
            within = map(min, indices_of(name), indices_of(end))
            return place.get(".".join([variable_of(name), *map(str, within)]), place[end])

        is_new = np.array([name not in place for name in coordinates])
        sources = np.array([place[name] if name in place else source(name) for name in coordinates])
        earlier = Earlier(self.member, self.spread, sources, is_new, self.is_rough)
        has_drivers = (earlier.places(self.member.drivers) >= 0).all()
        return earlier if has_drivers and is_new.mean() <= _MOST_NEW else None


def can_ascend(member: Member) -> bool:
    """Beneath a learned layer, an ascent would lose what the pilot run found."""
    is_learned = any(isinstance(each, LearnedLayer) for each in member.maps)
    return not (is_learned or isinstance(member.copula.correlation, LinkedCorrelation))


def warm_from(fit: FitRecord) -> Warm | None:
    """None unless it is a fair fit of a single mode. A refit looks for others only nearby."""
    found, member = fit.diagnostics, fit.member
    if not (isinstance(member, Member) and can_ascend(member)):
        return None
    if found.verdict == "unreliable" or found.modes != 1:
        return None
    with session(fit.origin.model(variables=()).backend, 1) as target:
        spread = weighed(target, member, np.random.default_rng(fit.info.seed))[1]
    return Warm(member, spread, fit.origin.coordinates, fit.info)
