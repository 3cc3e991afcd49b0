"""The iterates of one structure of q, stepped a window at a time."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Noise
from stanvi.family.member import Member
from stanvi.optimize.averaging import Average
from stanvi.optimize.schedule import Schedule
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.steps.misfit import pairs_to_keep
from stanvi.optimize.steps.stepper import Stepper
from stanvi.optimize.window import Window, summarize
from stanvi.target import Target

_METRIC_STEPS = 20  # for which the Fisher information of the shapes and of the layer is reused


class Iterates:
    def __init__(self, member: Member, profile: Noise, rng: np.random.Generator) -> None:
        """`profile` is the noise on which windows' margins are compared."""
        self.latest, self._profile, self._rng = member, profile, rng
        self._stepper = Stepper()

    def run_window(
        self, target: Target, schedule: Schedule, go_on: Callable[[float], bool]
    ) -> Window | None:
        """None if the iterates broke down. `go_on` is told each step's ELBO."""
        member, average, log_weights = self.latest, Average(), []
        kept = -(-pairs_to_keep(member.copula.dimension) // schedule.pairs)
        recent: deque[tuple[Array, Array]] = deque(maxlen=min(kept, (schedule.steps + 1) // 2))
        for step in range(schedule.steps):
            if step % _METRIC_STEPS == 0:
                self._stepper.refresh(member, self._rng)
            noise = mirrored_noise(member.copula, schedule.pairs, self._rng)
            batch = evaluate_batch(target, member, noise)
            member = self._stepper.step(member, batch, schedule.step_size)
            average.add(member)
            log_weights.append(batch.log_weights)
            recent.append((batch.path.psi, batch.residual))
            if not go_on(_elbo(batch.log_weights)):
                break
        self.latest = member
        return summarize(average.member(), np.array(log_weights), recent, self._profile)


def _elbo(log_weights: Array) -> float:
    if not len(accepted := log_weights[log_weights > -np.inf]):
        return math.nan
    return float(accepted.sum()) / len(accepted) + math.log(len(accepted) / len(log_weights))
