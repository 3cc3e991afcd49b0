"""The earlier family with which the paper compares its own."""

from dataclasses import replace

import numpy as np

from stanvi._typing import Array
from stanvi.family.approximation import Approximation
from stanvi.family.margins import Margins
from stanvi.family.member import Member
from stanvi.family.transforms import Linearization
from stanvi.optimize import adadelta
from stanvi.optimize.settings import Settings
from stanvi.target import MeteredTarget


class Margins2020(Margins):
    """θ = t⁻¹(μ + σψ): Smith, Loaiza-Maya & Nott (2020), the paper's comparator."""

    def to_psi(self, theta: Array) -> Array:
        return (self.transform.forward(theta, self.shape) - self.location) / self.scale

    def to_theta(self, psi: Array) -> tuple[Array, Array]:
        theta, log_slope = self.transform.inverse(self.location + self.scale * psi, self.shape)
        return theta, log_slope + np.log(self.scale)

    def linearize(self, psi: Array) -> Linearization:
        offset = self.scale * psi
        outer = self.transform.linearize(self.location + offset, self.shape)
        slope = np.exp(outer.log_slope)
        return Linearization(
            outer.value,
            outer.log_slope + np.log(self.scale),
            outer.bend * self.scale,
            [slope, slope * offset, *outer.by_parameter],
        )


def fit_2020(target: MeteredTarget, settings: Settings, rng: np.random.Generator) -> Approximation:
    """By the paper's optimiser, as the default one steps in μ and σ."""
    copula = adadelta.first_copula(target, settings, rng)
    own = copula.margins
    location = own.transform.forward(own.location, own.shape)
    start = replace(copula, margins=Margins2020(own.transform, location, own.scale, own.shape))
    with np.errstate(all="ignore"):
        outcome = adadelta.optimize(target, replace(settings, resume=Member(start)), rng)
    return Approximation(outcome.member)
