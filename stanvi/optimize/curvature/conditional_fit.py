"""The layer's Gaussians, measured where the posterior has its mass."""

import numpy as np

from stanvi._typing import Array
from stanvi.family.maps.curvature.curves import Curves
from stanvi.optimize.curvature.assembly import assemble
from stanvi.optimize.curvature.changes import read_changes
from stanvi.optimize.curvature.form import Form
from stanvi.optimize.curvature.reading.term_coordinates import TermCoordinates

_STEPS, _SMALL_GAIN = 12, 0.1  # in the ELBO
_PAIRS = 32
_HESSIAN_GRADIENTS, _MOST_HESSIANS = 220, 4  # for each side of the pairs
_EXACT, _DRAWS_TO_TELL = 0.02, 12  # a standard deviation of the log weights
_STEP_SIZES = 1, 0.5, 0.2


class ConditionalFit:
    """A Gaussian fit of the other parameters, with the drivers held at their centre.

    `layer` is the best so far, and `center` is θ's mean under it. `gain` is how much higher its
    ELBO is than that of the independent Gaussian with which it began.
    """

    def __init__(self, form: Form, start: Array, unit: Array, rng: np.random.Generator) -> None:
        self._form, self._coordinates, self._curves = form, TermCoordinates(form), form.curves
        self._target, others = form.hessians.target, form.hessians.others
        self._hessians = 2 * min(max(_HESSIAN_GRADIENTS // form.hessians.cost, 1), _MOST_HESSIANS)
        half = rng.standard_normal((_PAIRS, 1, len(others)))
        self._noise = np.hstack([half, -half]).reshape(2 * _PAIRS, -1)  # each pair together
        self.center, draws = start, np.tile(start, (len(self._noise), 1))
        draws[:, others] += unit[others] * self._noise
        independent = self._elbo(self._target.log_density(draws) + np.log(unit[others]).sum())
        self._prior = self._coordinates.prior(self._coordinates.at_base(start[None])[0])
        self._set(self._measured(start[None], 1))
        if not self.is_exact():
            self._set(self._measured(draws, self._hessians))
        self.gain = self.center_on(start[form.drivers]) - independent

    def center_on(self, drivers: Array) -> float:
        """Natural-gradient steps with the drivers at these values. It returns the last ELBO."""
        self.center = self._means(drivers[None])[0]
        draws, elbo = self._draws()
        if self._form.tabulated:  # their tables are about the last centre
            self._prior = self._coordinates.prior(self._coordinates.at_base(self.center[None])[0])
            self._set(self._measured(draws, self._hessians))
            draws, elbo = self._draws()
        for step in range(0 if self.is_exact() else _STEPS):
            before, last = self._values, elbo
            after = self._measured(np.roll(draws, step * self._hessians, axis=0), self._hessians)
            # Later steps are shorter, and so average the noise.
            for rate in _STEP_SIZES[bool(step) :]:
                self._set(before + rate * (after - before))
                draws, elbo = self._draws()
                if elbo > last:
                    break
            else:
                self._set(before)
                elbo = last
            self.center = self._means(drivers[None])[0]
            if not elbo > last + _SMALL_GAIN:
                break
        self.center = self._means(drivers[None])[0]
        return elbo

    def tabulate(self, spread: Array) -> None:
        """Adds the tabulated drivers' changes about the present centre, given their `spread`."""
        form = self._form
        if not form.tabulated:
            return
        free = sorted(set(form.tabulated) - set(form.rough))
        self._curves = curves = Curves(*map(np.copy, form.curves))
        curves.center[free], curves.width[free] = self.center[form.drivers[free]], spread[free]

        def means(changes: list[Array], drivers: Array) -> Array:
            self._set(self._values, changes)
            return self._means(drivers)

        self._set(self._values, read_changes(form, curves, self.center, self._prior, means))

    def unit(self) -> Array:
        """Rough conditional standard deviations at the centre."""
        draws = self._weighed(self._noise[:_DRAWS_TO_TELL])[0]
        spread = self._target.log_density_gradient(draws)[1].std(axis=0)
        return np.where(spread > 0, 1 / spread, 1)

    def is_exact(self) -> bool:
        noise = self._noise[:_DRAWS_TO_TELL]
        return bool(np.std(self._weighed(noise)[1] + np.vecdot(noise, noise) / 2) < _EXACT)

    def _measured(self, draws: Array, hessians: int) -> Array:
        """The Gaussians of the prior and of the data."""
        coordinates, points = self._coordinates, self._coordinates.at_base(draws)
        data = coordinates.within(1, coordinates.whole(points, hessians) - self._prior, points[0])
        concave = coordinates.concave(data, self._prior, points.mean(axis=0))
        return np.array([coordinates.within(0, self._prior, points[0]), concave])

    def _set(self, values: Array, changes: list[Array] | None = None) -> None:
        self._values, self.layer = values, assemble(self._form, self._curves, values, changes)

    def _means(self, drivers: Array) -> Array:
        inner = np.zeros((len(drivers), len(self.center)))
        inner[:, self.layer.drivers] = drivers
        return self.layer.forward(inner)[0]

    def _draws(self) -> tuple[Array, float]:
        theta, log_densities = self._weighed(self._noise)
        return theta, self._elbo(log_densities)

    def _weighed(self, noise: Array) -> tuple[Array, Array]:
        """Draws at the drivers' centre, and log p with the log Jacobian."""
        inner = np.tile(self.center, (len(noise), 1))
        inner[:, self.layer.others] = noise
        theta, log_jacobian = self.layer.forward(inner)
        return theta, self._target.log_density(theta) + log_jacobian

    def _elbo(self, log_densities: Array) -> float:
        log_weights = log_densities + np.vecdot(self._noise, self._noise) / 2
        accepted = log_weights[np.isfinite(log_weights)]
        return (
            float(accepted.mean() + np.log(len(accepted) / len(log_densities)))
            if len(accepted)
            else -np.inf
        )
