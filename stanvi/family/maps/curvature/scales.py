"""The diagonal part of a term's T, and its pull e."""

from typing import NamedTuple

import numpy as np

from stanvi._typing import AnyArray, Array
from stanvi.family.maps.curvature.curves import gradient_in_basis, summed


class Budget(NamedTuple):
    """Scales that share a fixed total, as under a simplex of variances: Σ wᵢSᵢᵖ = 1 for their part
    that these drivers make. A sum of curves keeps to that only along each driver's axis."""

    drivers: AnyArray
    members: AnyArray
    weights: Array
    power: Array  # a single number


class Scales(NamedTuple):
    tables: Array  # (drivers, basis, coordinates + 1), with log e last
    budgets: tuple[Budget, ...]

    def logs(self, basis: Array) -> tuple[Array, list[Array]]:
        """With each member's share of its budget."""
        logs, shares = summed(basis, self.tables), []
        for budget in self.budgets:
            powers = budget.power * summed(basis[:, budget.drivers], self._own(budget))
            largest = powers.max(axis=1, keepdims=True)
            parts = budget.weights * np.exp(powers - largest)
            total = parts.sum(axis=1, keepdims=True)
            logs[:, budget.members] -= (np.log(total) + largest) / budget.power
            shares.append(parts / total)
        return logs, shares

    def pull_back(self, shares: list[Array], by_logs: Array) -> Array:
        gradient = gradient_in_basis(by_logs, self.tables)
        for budget, own in zip(self.budgets, shares, strict=True):
            by_total = by_logs[:, budget.members].sum(axis=1, keepdims=True)
            gradient[:, budget.drivers] -= gradient_in_basis(by_total * own, self._own(budget))
        return gradient

    def _own(self, budget: Budget) -> Array:
        return self.tables[budget.drivers][..., budget.members]
