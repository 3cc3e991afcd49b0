"""The iterates of one structure of q, stepped a window at a time."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from stanvi._typing import Array
from stanvi.family.copula import Noise
from stanvi.family.member import Member
from stanvi.optimize.averaging import Average
from stanvi.optimize.misfit import pairs_to_keep
from stanvi.optimize.pacing import Pace
from stanvi.optimize.steps.batch import evaluate_batch, mirrored_noise
from stanvi.optimize.steps.frame import Frame
from stanvi.optimize.steps.stepper import Stepper
from stanvi.optimize.window import Window, summarize

_METRIC_STEPS = 20


class Iterates:
    def __init__(self, member: Member, profile: Noise, rng: np.random.Generator) -> None:
        """`profile` is the noise on which windows' margins are compared."""
        self.latest, self._profile, self._rng = member, profile, rng
        self._stepper = Stepper(member)
        self._last_frame = Frame

    def run_window(
        self, frame: Frame, pace: Pace, calm: bool, go_on: Callable[[float], bool]
    ) -> Window | None:
        """None if the iterates broke down. `go_on` is told each step's ELBO.

        After a `calm` window the units have hardly changed, so its metrics still serve.
        """
        member, average, log_weights, floor = frame.enter(self.latest), Average(), [], -math.inf
        kept = -(-pairs_to_keep(member.copula.dimension) // pace.pairs)
        recent: deque[tuple[Array, Array]] = deque(maxlen=min(kept, (pace.steps + 1) // 2))
        calm, self._last_frame = calm and type(frame) is self._last_frame, type(frame)
        for step in range(pace.steps):
            if self._stepper.age >= _METRIC_STEPS or not (step or calm):
                self._stepper.refresh(member, self._rng)
            noise = mirrored_noise(member.copula, pace.pairs, self._rng)
            batch = evaluate_batch(frame, member, noise)
            member = self._stepper.step(member, batch, pace.rate)
            average.add(member)
            log_weights.append(batch.log_weights)
            recent.append((batch.path.psi, batch.residual))
            accepted = batch.log_weights[batch.log_weights > -np.inf]
            elbo = _elbo(accepted, len(batch.log_weights))
            more = go_on(elbo)
            if len(accepted) >= 4 and not step:
                floor = float(accepted.min() - 20 - 10 * np.ptp(accepted))
            # Most of a batch far below anything in the window's first one means a collapse.
            elif len(accepted) >= 4 and elbo < floor and (accepted < floor).mean() > 0.5:
                return None
            if not more:
                break
        self.latest = frame.leave(member)
        return summarize(frame, average.member(), np.array(log_weights), recent, self._profile)


def _elbo(accepted: Array, count: int) -> float:
    if not len(accepted):
        return math.nan
    return float(accepted.sum()) / len(accepted) + math.log(len(accepted) / count)
