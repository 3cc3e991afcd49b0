"""A member of the family as the named arrays of a saved fit."""

from collections.abc import Sequence
from typing import Any

from stanvi.family.copula import Copula
from stanvi.family.correlations.base import Correlation
from stanvi.family.correlations.factors import FactorCorrelation
from stanvi.family.correlations.full import FullCorrelation
from stanvi.family.correlations.linked import LinkedCorrelation
from stanvi.family.generators import GENERATORS
from stanvi.family.maps.kinds import MAPS
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import build_transform
from stanvi.support.flattening import flattened, rebuilt

_LINKS = "children", "parents", "weights"


def kinds_of(member: Member) -> list[str]:
    names = {kind: name for name, kind in MAPS.items()}
    return [names[type(each)] for each in member.maps]


def to_arrays(member: Member) -> dict[str, Any]:
    copula = member.copula
    margins, correlation = copula.margins, copula.correlation
    arrays = {"location": margins.location, "scale": margins.scale, "shape": margins.shape}
    arrays["generator"] = copula.generator.parameters
    if isinstance(correlation, FullCorrelation):
        arrays["root"] = correlation.root
    else:
        arrays["rows"] = correlation.rows
    if isinstance(correlation, LinkedCorrelation):
        arrays |= {name: getattr(correlation, name) for name in _LINKS}
    return arrays | flattened(member.maps, "map")


def from_arrays(
    arrays: dict[str, Any], generator: str, transforms: Sequence[str], kinds: Sequence[str]
) -> Member:
    size = len(arrays["location"])
    correlation: Correlation
    if "root" in arrays:
        correlation = FullCorrelation(arrays["root"])
    else:
        factors = arrays["rows"][:, 1:], arrays["rows"][:, 0].copy()
        links = [arrays[name] for name in _LINKS if "weights" in arrays]
        correlation = LinkedCorrelation(*factors, *links) if links else FactorCorrelation(*factors)
    transform = build_transform(transforms)
    margins = Margins(transform, arrays["location"], arrays["scale"], arrays["shape"])
    copula = Copula(margins, GENERATORS[generator](size, arrays["generator"]), correlation)
    maps = (rebuilt(MAPS[kind], f"map{place}", arrays) for place, kind in enumerate(kinds))
    return Member(copula, tuple(maps))
