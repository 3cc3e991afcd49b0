"""The average of the iterates in a window (Polyak and Ruppert)."""

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.maps.conditional.layer import Coefficients
from stanvi.family.margins import Margins
from stanvi.family.member import Member


class Average:
    """Averages the covariance's square root, not σ and Σ apart: narrow directions stay narrow."""

    def __init__(self) -> None:
        self._totals: list[Array] = []
        self._count = 0

    def add(self, member: Member) -> None:
        self._last, arrays = member, _arrays(member)
        if self._count:
            for total, array in zip(self._totals, arrays, strict=True):
                total += array
        else:
            self._totals = [array.copy() for array in arrays]
        self._count += 1

    def member(self) -> Member:
        return _member(self._last, [total / self._count for total in self._totals])


def _arrays(member: Member) -> list[Array]:
    copula, layer, margins = member.copula, member.conditional, member.copula.margins
    arrays = [margins.location, margins.shape, copula.generator.parameters]
    return [
        *arrays,
        *(layer.coefficients if layer else ()),
        *copula.correlation.scaled(margins.scale),
    ]


def _member(template: Member, arrays: list[Array]) -> Member:
    (copula, maps), (location, shape, generator, *rest) = template, arrays
    if layer := template.conditional:
        count = len(layer.coefficients)
        maps, rest = (layer.with_coefficients(Coefficients(*rest[:count])),), rest[count:]
    correlation, scale = copula.correlation.normalized(rest)
    margins = Margins(copula.margins.transform, location, scale, shape)
    return Member(Copula(margins, copula.generator.with_parameters(generator), correlation), maps)
