"""The average of a run of iterates."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Copula
from stanvi.family.correlation import FullCorrelation
from stanvi.family.layer import Coefficients
from stanvi.family.margins import Margins
from stanvi.family.member import Member


class Average:
    """Averages the covariance's square root, not σ and Σ apart: narrow directions stay narrow."""

    def __init__(self) -> None:
        self._totals: list[Array] = []
        self._count = 0

    def add(self, member: Member) -> None:
        self._last = copula, layer = member
        margins, correlation = copula.margins, copula.correlation
        root = correlation.root if isinstance(correlation, FullCorrelation) else correlation.rows
        arrays = [margins.location, margins.shape, root * margins.scale[:, None]]
        arrays += [copula.generator.parameters, *(layer.coefficients if layer else ())]
        if self._count:
            for total, array in zip(self._totals, arrays, strict=True):
                total += array
        else:
            self._totals = [array.copy() for array in arrays]
        self._count += 1

    def member(self) -> Member:
        copula, layer = self._last
        location, shape, root, generator, *coefficients = (t / self._count for t in self._totals)
        scale = np.sqrt(np.einsum("ij,ij->i", root, root))
        root /= scale[:, None]
        full = isinstance(copula.correlation, FullCorrelation)
        averaged = Copula(
            Margins(copula.margins.transform, location, scale, shape),
            copula.generator.with_parameters(generator),
            FullCorrelation(root) if full else copula.correlation.with_rows(root),
        )
        return Member(averaged, layer and layer.with_coefficients(Coefficients(*coefficients)))
